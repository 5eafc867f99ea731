"""Compiled code on disk, which is never stale and mends itself.

Numba's own cache looks only at the file that holds a function, and trusts whatever it finds.
"""

import hashlib
import pickle
import re
import threading
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from functools import cache, partial
from importlib.metadata import version
from pathlib import Path

from bayescbm.support.files import replacing
from bayescbm.support.libraries import expect, private_interface
from bayescbm.version import __version__

with private_interface("numba"):
    from numba.core import caching, serialize

    expect(
        "IndexDataCacheFile" in caching.Cache.__init__.__code__.co_names,
        "its caches store their files through IndexDataCacheFile",
    )

_ROOT = Path(__file__).parents[2]
_IMPORT = re.compile(rb"^\s*(?:from (bayescbm[\w.]*) import|import) (\([^)]*\)|.*)", re.MULTILINE)
_COMPILERS = ("llvmlite", "numba", "numpy", "pytensor", "scipy")
_VERSIONS = repr([__version__, *map(version, _COMPILERS)])
_LOCK = threading.RLock()


@cache
def source_key(module: str) -> str:
    """Hash a module, all of the package that it imports at any remove, and the versions.

    Call it as the module loads: by the time of compiling, an upgrade may have replaced the files.
    """
    found, waiting = {}, [module]
    while waiting:
        if (name := waiting.pop()) not in found:
            found[name], imported = _read(name)
            waiting += imported
    return hashlib.sha256(repr((_VERSIONS, sorted(found.items()))).encode()).hexdigest()


@cache
def _read(module: str) -> tuple[str, list[str]]:
    """Give the hash of a module's source, and the names that it imports, some of them modules."""
    file = _ROOT.joinpath(*module.split(".")).with_suffix(".py")
    source = file.read_bytes() if module.startswith("bayescbm.") and file.is_file() else b""
    imported = []
    for package, names in _IMPORT.findall(source):
        prefix = package + b"." if package else b""
        imported += [package, *(prefix + name for name in re.findall(rb"[\w.]+", names))]
    return hashlib.sha256(source).hexdigest(), [name.decode() for name in imported]


class _SealedFiles:
    """A file for each compiled signature. One whose seal does not match is compiled again."""

    def __init__(self, key: str, cache_path: str, filename_base: str, source_stamp: object) -> None:
        self._folder, self._name = Path(cache_path), filename_base
        self._stamp = repr((key, source_stamp)).encode()

    def load(self, signature: object) -> object:
        with suppress(OSError):
            held = self._file(signature).read_bytes()
            if held[:32] == self._seal(held[32:]):
                return pickle.loads(held[32:])
        return None

    def save(self, signature: object, compiled: object) -> None:
        code = serialize.dumps(compiled)
        # A full disk costs only the time to compile again.
        with suppress(OSError), replacing(self._file(signature), durable=False) as scratch:
            scratch.write_bytes(self._seal(code) + code)

    def flush(self) -> None:
        for file in self._folder.glob(f"{self._name}.*.nbc"):
            file.unlink(missing_ok=True)

    def _file(self, signature: object) -> Path:
        digest = hashlib.sha256(repr((_VERSIONS, signature)).encode()).hexdigest()
        return self._folder / f"{self._name}.{digest[:16]}.nbc"

    def _seal(self, code: bytes) -> bytes:
        return hashlib.sha256(self._stamp + code).digest()


@contextmanager
def sealed(key: str) -> Iterator[None]:
    """Seal with this key the cache of every function that Numba is handed in the block.

    One thread at a time is in such a block.
    """
    with _LOCK:
        usual, caching.IndexDataCacheFile = caching.IndexDataCacheFile, partial(_SealedFiles, key)
        try:
            yield
        finally:
            caching.IndexDataCacheFile = usual
