"""How the numerical kernels are compiled."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numba

from bayescbm.numerics.caches import sealed, source_key
from bayescbm.support.home import spare_folder

OPTIONS: dict[str, Any] = {"error_model": "numpy"}


def _cached(compiler: Callable[..., Any], function: Callable[..., object]) -> Any:
    with sealed(source_key(function.__module__)):
        try:
            return compiler(cache=True, **OPTIONS)(function)
        except RuntimeError:  # Numba can write neither beside the package nor in the home folder
            usual, numba.config.CACHE_DIR = numba.config.CACHE_DIR, str(spare_folder() / "numba")
            try:
                return compiler(cache=True, **OPTIONS)(function)
            finally:
                numba.config.CACHE_DIR = usual


def _jit(**options: object) -> Callable[..., Any]:
    return partial(_cached, partial(numba.njit, nogil=True, **options))


def c_function(signature: object, function: Callable[..., object]) -> Any:
    """Compile a function that C can call, and keep it on disk."""
    return _cached(partial(numba.cfunc, signature), function)


# For functions that Python calls, which are kept on disk.
entry = _jit()
# Sums may be reordered, which lets loops use vector instructions. Infinities keep their meaning.
compiled = _jit(fastmath={"contract", "reassoc"})
# For what the sampler calls. A loop that writes to an array runs in vector or in plain form,
# according to where the arrays lie in memory. If the two round differently, no seed repeats a fit.
repeatable = _jit(fastmath={"contract"})
# For functions that only compiled code calls, and for the small ones among them.
inner = numba.njit(no_cpython_wrapper=True, no_cfunc_wrapper=True, **OPTIONS)
inlined = numba.njit(no_cpython_wrapper=True, no_cfunc_wrapper=True, forceinline=True, **OPTIONS)
# For the body of a vector loop. Unless stated, its rules of rounding would be its first caller's.
in_loops = numba.njit(
    no_cpython_wrapper=True,
    no_cfunc_wrapper=True,
    forceinline=True,
    fastmath={"contract"},
    **OPTIONS,
)
