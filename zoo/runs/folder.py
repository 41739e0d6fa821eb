"""Folders and files that are written whole or not at all."""

import os
import shutil
import signal
import threading
import uuid
from collections.abc import Iterator
from contextlib import contextmanager
from itertools import count
from pathlib import Path

from zoo.errors import InputError


def _draft(path: Path) -> Path:
    return path.with_name(f".{path.name[:100]}.partial-{uuid.uuid4().hex[:8]}")


def _taken(path: Path) -> bool:
    return os.path.lexists(path) and (path.is_symlink() or not path.is_dir() or any(path.iterdir()))


def free_name(path: Path) -> Path:
    """`path`, or else the first of path-2, path-3, ... that holds nothing."""
    names = (path.with_name(f"{path.name}-{number}") if number > 1 else path for number in count(1))
    return next(name for name in names if not _taken(name))


def check_free(path: Path) -> None:
    """Refuse, before any work is done, a folder that is taken or could not be made."""
    try:
        if _taken(path):
            raise InputError(f"{path} already exists and is never overwritten. Choose another --out.")
        if path.resolve() == Path.cwd().resolve():
            raise InputError("--out is the working folder. Name a new folder.")
        probe = _draft(next(folder for folder in path.absolute().parents if folder.exists()) / path.name)
        probe.mkdir()
        probe.rmdir()
    except OSError as error:
        raise InputError(f"{path}: cannot be written: {error.strerror}.") from None


class NewFolder:
    """Fill the draft that `with` yields; it then takes its name in one step.

    If another process took that name in the meantime, `path` is the next free one.
    """

    def __init__(self, path: Path) -> None:
        self.path = path
        self._draft = _draft(path)

    def __enter__(self) -> Path:
        self._draft.mkdir(parents=True)
        return self._draft

    def __exit__(self, kind: type | None, *_: object) -> None:
        try:
            if kind is None:
                for file in self._draft.iterdir():
                    _flush(file)
                self._publish()
        finally:
            shutil.rmtree(self._draft, ignore_errors=True)

    def _publish(self) -> None:
        wanted = self.path
        while True:
            self.path = free_name(wanted)
            try:
                if self.path.exists():
                    self.path.rmdir()
                self._draft.rename(self.path)
                return
            except OSError:
                if not _taken(self.path):
                    raise


@contextmanager
def new_file(path: Path) -> Iterator[Path]:
    """Write the draft that this yields; it then replaces `path` in one step."""
    draft = _draft(path)
    try:
        yield draft
        _flush(draft)
        draft.replace(path)
    finally:
        draft.unlink(missing_ok=True)


@contextmanager
def new_files(folder: Path) -> Iterator[Path]:
    """Fill the draft that this yields; each of its files then replaces the one of its name in `folder`."""
    (draft := _draft(folder / "files")).mkdir()
    try:
        yield draft
        for file in list(draft.iterdir()):
            file.replace(folder / file.name)
    finally:
        shutil.rmtree(draft, ignore_errors=True)


@contextmanager
def uninterrupted() -> Iterator[None]:
    """Ctrl-C, and SIGTERM if Python handles it, take effect when the block has ended."""
    arrived: list[int] = []
    handlers = {}
    if threading.current_thread() is threading.main_thread():
        for number in (one for one in (signal.SIGINT, signal.SIGTERM) if callable(signal.getsignal(one))):
            handlers[number] = signal.signal(number, lambda which, _: arrived.append(which))
    try:
        yield
    finally:
        for number, handler in handlers.items():
            signal.signal(number, handler)
    if arrived:
        signal.raise_signal(arrived[0])


def _flush(file: Path) -> None:
    if file.is_file():
        with file.open("rb+") as stream:
            os.fsync(stream.fileno())
