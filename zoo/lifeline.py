"""Worker processes that end with their parent, even after kill -9.

A worker imports this before anything else, so it must stay light.
"""

import os
import signal
import threading
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from multiprocessing import Pipe
from typing import Any

ONE_THREAD = dict.fromkeys(("OMP_NUM_THREADS", "MKL_NUM_THREADS", "OPENBLAS_NUM_THREADS"), "1")
"""The environment of a worker."""


@contextmanager
def lifeline() -> Iterator[dict[str, Any]]:
    """The `initializer` and `initargs` of a pool whose workers last no longer than this block or this process.

    Each worker reads a pipe that only this process could write to. The system closes it however the process ends.
    """
    reader, writer = Pipe(duplex=False)
    with reader, writer:
        yield {"initializer": _follow_parent, "initargs": (reader,)}


def _follow_parent(reader: Any) -> None:
    def watch() -> None:
        with suppress(EOFError, OSError):
            reader.recv_bytes()
        os._exit(1)

    signal.signal(signal.SIGINT, signal.SIG_IGN)  # Ctrl-C is left to the parent, which ends its workers
    threading.Thread(target=watch, daemon=True).start()
