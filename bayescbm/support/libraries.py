"""Dealings with other libraries: their private interfaces, and their slow imports."""

import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from importlib.metadata import version
from types import ModuleType


@contextmanager
def private_interface(library: str) -> Iterator[None]:
    """Name the library as the cause, if the block finds that its internals have changed."""
    try:
        yield
    except (AssertionError, AttributeError, ImportError, LookupError, TypeError) as error:
        raise ImportError(
            f"bayescbm relies on internals of {library} that differ in version "
            f"{version(library)} ({error}). Upgrade bayescbm, or install an earlier {library}."
        ) from error


def expect(holds: object, what: str) -> None:
    """State, inside `private_interface`, what the library must do."""
    if not holds:
        raise AssertionError(f"expected that {what}")


@contextmanager
def put_off(name: str, load: Callable[[], ModuleType]) -> Iterator[None]:
    """Let what the block imports have this module only when it first uses it, if it ever does."""
    stand_in = ModuleType(name)

    def withdraw() -> None:
        if sys.modules.get(name) is stand_in:
            del sys.modules[name]

    def forward(attribute: str) -> object:
        if attribute.startswith("__"):  # the import system looks for these
            raise AttributeError(attribute)
        withdraw()
        return getattr(load(), attribute)

    vars(stand_in)["__getattr__"] = forward
    sys.modules.setdefault(name, stand_in)
    try:
        yield
    finally:
        withdraw()
