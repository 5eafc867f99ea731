"""Writing files so that a crash, a full disk or a second run loses nothing."""

import errno
import hashlib
import os
import shutil
import sys
import uuid
from collections.abc import Iterable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from contextvars import ContextVar
from pathlib import Path

type PathLike = str | os.PathLike[str]

_HELD = ContextVar("held", default=frozenset[Path]())
_SCRATCH = ".partial-bayescbm"
_NO_ROOM = (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)


@contextmanager
def holding(folder: Path) -> Iterator[None]:
    """Wait until no other run writes to a folder, and keep them out during the block.

    The system frees the lock of a run that is killed. What that run left half done is settled.
    """
    folder.mkdir(parents=True, exist_ok=True)
    if (place := folder.resolve()) in _HELD.get():
        yield
        return
    with ExitStack() as stack:
        if sys.platform == "win32":
            from filelock import FileLock

            stack.enter_context(FileLock(folder / ".bayescbm.lock"))
        else:
            import fcntl

            # The folder itself is locked, which needs no room and leaves no file.
            with suppress(OSError):  # some network drives have no locks
                handle = os.open(folder, os.O_RDONLY)
                stack.callback(os.close, handle)
                fcntl.flock(handle, fcntl.LOCK_EX)
                stack.callback(fcntl.flock, handle, fcntl.LOCK_UN)  # a forked child shares it
        stack.callback(_HELD.reset, _HELD.set(_HELD.get() | {place}))
        _settle(folder)
        yield


@contextmanager
def replacing(path: PathLike, *, durable: bool = True) -> Iterator[Path]:
    """Yield a scratch path that takes the place of `path` only if the block succeeds.

    A file that is not `durable`, such as a cache, is neither waited for nor forced to the disk.
    """
    target = Path(path)
    mark = f".partial-{hashlib.sha256(os.fsencode(target.name)).hexdigest()[:12]}"
    scratch = target.with_name(f"{mark}-{uuid.uuid4().hex}{target.suffix}")
    with _explained(target), ExitStack() as stack:
        target.parent.mkdir(parents=True, exist_ok=True)
        if durable:
            stack.enter_context(holding(target.parent))
            for left in target.parent.glob(f"{mark}-*"):  # by a run that was killed
                left.unlink(missing_ok=True)
        stack.callback(scratch.unlink, missing_ok=True)
        yield scratch
        if durable:
            _flush(scratch)
        scratch.replace(target)


@contextmanager
def replacing_together(folder: Path, stale: Iterable[str], key: str) -> Iterator[Path]:
    """Yield a scratch folder whose files all take their places in `folder`, or else none does.

    The `stale` files go too. At no moment does the folder mix old files with new ones, or lack
    the file named `key`: the others leave before it is replaced, and arrive after.
    """
    with _explained(folder), holding(folder):
        # Not mkdtemp: on Windows, what is moved out of its folder stays private to this user.
        new, old = folder / _SCRATCH / "new", folder / _SCRATCH / "old"
        try:
            new.mkdir(parents=True)
            old.mkdir()
            yield new
            for file in new.iterdir():
                _flush(file)
            _swap(folder, stale, key)
        finally:
            _settle(folder)


def _swap(folder: Path, stale: Iterable[str], key: str) -> None:
    new, old, ready = (folder / _SCRATCH / name for name in ("new", "old", "ready"))
    made = sorted((file.name for file in new.iterdir()), key=lambda name: name != key)
    arrived, name = [], key
    try:
        for name in sorted({*stale, *made}, key=lambda name: name == key):
            if (folder / name).is_dir():
                raise IsADirectoryError(errno.EISDIR, "it is a folder")
            if name == key and key in made and (folder / name).exists():
                _keep(folder / name, old / name)
            elif (folder / name).exists():
                (folder / name).replace(old / name)
        new.rename(ready)  # from here on, the next run would finish the job
        for name in made:
            arrived.append(name)
            (ready / name).replace(folder / name)
    except BaseException as error:
        if ready.exists():
            for done in (x for x in reversed(arrived) if not (ready / x).exists()):
                if done == key and (old / key).exists():
                    _keep(folder / key, ready / key)
                    (old / key).replace(folder / key)
                else:
                    (folder / done).replace(ready / done)
            ready.rename(new)
        if isinstance(error, OSError) and error.errno not in _NO_ROOM:
            raise type(error)(
                f"{folder / name} cannot be replaced ({error.strerror or error}). If it is open in "
                "another program, close it, and run this again. The folder is as it was."
            ) from error
        raise


def _settle(folder: Path) -> None:
    """Finish a swap that was cut short if it had all its files ready, and otherwise undo it."""
    scratch = folder / _SCRATCH
    if (ready := scratch / "ready").is_dir():
        for file in sorted(ready.iterdir(), key=lambda x: not (folder / x.name).exists()):
            file.replace(folder / file.name)
        shutil.rmtree(scratch / "old", ignore_errors=True)  # before `ready`, or it would return
    elif (old := scratch / "old").is_dir():
        for file in (x for x in old.iterdir() if not (folder / x.name).exists()):
            file.rename(folder / file.name)
    shutil.rmtree(scratch, ignore_errors=True)


def _keep(file: Path, copy: Path) -> None:
    try:
        copy.hardlink_to(file)
    except OSError:  # not every drive has links
        shutil.copy2(file, copy)


def _flush(file: Path) -> None:
    with file.open("r+b") as written:
        os.fsync(written.fileno())


@contextmanager
def _explained(target: Path) -> Iterator[None]:
    """Say of a full disk what could not be written, and that nothing was lost."""
    try:
        yield
    except OSError as error:
        if error.errno not in _NO_ROOM:
            raise
        raise OSError(
            error.errno,
            f"There is no room to write {target} ({os.strerror(error.errno)}). What was there "
            "before is unchanged. Free some space on the disk, or write elsewhere.",
        ) from None
