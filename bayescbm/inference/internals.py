"""The parts of PyTensor and PyMC that are not public. No other file imports them."""

import hashlib
from collections.abc import Callable
from typing import Any

from bayescbm.numerics.caches import source_key
from bayescbm.support.libraries import private_interface

with private_interface("pymc"):
    from pymc.initial_point import make_initial_point_expression as make_initial_point_expression
    from pymc.pytensorf import reseed_rngs as reseed_rngs

with private_interface("pytensor"):
    from pytensor.link.numba.cache import CACHED_SRC_FUNCTIONS, compile_numba_function_src
    from pytensor.link.numba.cache import NUMBA_CACHE_PATH as NUMBA_CACHE_PATH


def _dispatch() -> Any:
    """Give PyTensor's translator to Numba. It is slow to import, and cached code needs none."""
    with private_interface("pytensor"):
        from pytensor.link.numba.dispatch import basic

        return basic


def numba_njit(function: Callable) -> Any:
    """Compile the Numba form of an operation."""
    return _dispatch().numba_njit(function)


def in_numba[Op](kind: type[Op]) -> Callable[[Callable[[Op], object]], None]:
    """Register what makes the Numba form of an operation, keyed on its text and its source."""
    key = source_key(kind.__module__)

    def register(make: Callable[[Op], object]) -> None:
        with private_interface("pytensor"):
            entry = _dispatch().register_funcify_and_cache_key(kind)
        entry(lambda op, **_: (make(op), f"{op}_{key}"))

    return register


def jitted(function: Any) -> tuple[Callable, str | None]:
    """Give the Numba function inside a PyTensor one, and its key if it can be kept on disk."""
    with private_interface("pytensor"):
        inner = function.vm.jit_fn.py_func
        # What PyTensor wraps for its cache would otherwise be optimised once more.
        bare = inner.__globals__.get("jitable_func", function.vm.jit_fn)
        return bare, CACHED_SRC_FUNCTIONS.get(inner)


def defined(source: str, names: dict[str, object], key: str | None) -> Callable:
    """Define `density` from its source, so that Numba keeps it on disk under this key."""
    with private_interface("pytensor"):
        key = key and hashlib.sha256((key + source).encode()).hexdigest()
        return compile_numba_function_src(source, "density", names, cache_key=key)
