"""What a long run keeps on disk, so that the same command carries on after it was stopped.

That command goes through the same steps in the same order. Each costly step takes the next `slot` of its name,
carries on from what it finds there, and keeps its progress there. A slot is one file, replaced in one step.
"""

import os
import shutil
import sys
import threading
import time
import uuid
import zipfile
from collections import Counter
from collections.abc import Callable, Mapping
from contextlib import suppress
from contextvars import ContextVar
from pathlib import Path
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor

Arrays = dict[str, np.ndarray]
# In seconds: until the first file is written, and at least between two of one slot.
_QUIET, _INTERVAL = 60.0, 5.0
_MOST_SHARE = 0.03
_current: ContextVar["Checkpoint | None"] = ContextVar("checkpoint", default=None)


class Checkpoint:
    """A folder in `parent`, which is removed when the `with` block ends well.

    earlier: the seconds that stopped runs had spent, or 0.
    """

    def __init__(self, parent: Path) -> None:
        self._parent, self._began = parent.absolute(), time.time()
        self._deadline = self._began + _QUIET
        self.folder: Path | None = None
        self.earlier, self._warned = 0.0, False
        self._counts: Counter[str] = Counter()
        self._pending: dict[str, Arrays] = {}
        self._lock = threading.RLock()

    def __getstate__(self) -> dict[str, Any]:
        """A worker process writes its own slots."""
        return {name: getattr(self, name) for name in ("folder", "earlier", "_began", "_deadline", "_warned")}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state, _pending={}, _lock=threading.RLock())

    def __enter__(self) -> Self:
        self._token = _current.set(self)
        self._timer = threading.Timer(_QUIET, self._write)
        self._timer.daemon = True
        self._timer.start()
        return self

    def __exit__(self, kind: type | None, error: BaseException | None, _: object) -> None:
        _current.reset(self._token)
        self._timer.cancel()
        self._timer.join()
        if error is not None and time.time() >= self._deadline:
            self._write()
        if self.folder is not None and self.folder.is_dir():
            if error is None:
                shutil.rmtree(self.folder, ignore_errors=True)
            else:
                error.add_note(f"The same command carries on from {self.folder}.")

    def open(self, name: str) -> None:
        """`name` must differ for runs that differ in any way."""
        self.folder = self._parent / name
        if (clock := self.read("clock")) is not None:
            self.earlier, self._deadline = float(clock["seconds"]), 0.0

    def next_name(self, step: str) -> str:
        self._counts[step] += 1
        return f"{step}-{self._counts[step]}"

    def read(self, name: str) -> Arrays | None:
        """None if the file is missing or damaged: its step is then done again."""
        assert self.folder is not None
        try:
            with (self.folder / f"{name}.npz").open("rb") as stream, np.load(stream, allow_pickle=False) as arrays:
                return dict(arrays)
        except (OSError, ValueError, EOFError, zipfile.BadZipFile):
            return None

    def put(self, name: str, arrays: Arrays) -> None:
        with self._lock:
            self._pending[name] = arrays
            if time.time() >= self._deadline:
                self._write()

    def _write(self) -> None:
        """A disk that fails must not end the run."""
        with self._lock:
            if self.folder is None or not self._pending:
                return
            clock = {"seconds": np.array(self.earlier + time.time() - self._began)}
            draft = self.folder / f"{uuid.uuid4().hex}.partial"
            try:
                self.folder.mkdir(parents=True, exist_ok=True)
                for name, arrays in {"clock": clock, **self._pending}.items():
                    with draft.open("wb") as stream:
                        np.savez(stream, allow_pickle=False, **arrays)
                        stream.flush()
                        os.fsync(stream.fileno())
                    draft.replace(self.folder / f"{name}.npz")
                    self._pending.pop(name, None)
            except OSError as error:
                if not self._warned:
                    print(f"zoo: no checkpoint can be kept in {self.folder}: {error.strerror}.", file=sys.stderr)
                self._warned = True
                with suppress(OSError):
                    draft.unlink()


class Slot:
    """One step's progress. In a run without a checkpoint it finds and keeps nothing."""

    def __init__(self, step: str) -> None:
        checkpoint = _current.get()
        self._checkpoint = checkpoint if checkpoint is not None and checkpoint.folder is not None else None
        self._name = self._checkpoint.next_name(step) if self._checkpoint else step
        self._due = 0.0

    def arrays(self) -> Arrays | None:
        return self._checkpoint.read(self._name) if self._checkpoint else None

    def keep_arrays(self, make: Callable[[], Arrays], *, now: bool = False) -> None:
        """Unless `now`, only so often that it takes a small share of the time."""
        if self._checkpoint and (now or time.time() >= self._due):
            began = time.time()
            self._checkpoint.put(self._name, make())
            self._due = time.time() + max(_INTERVAL, (time.time() - began) / _MOST_SHARE)

    def resume(self, device: torch.device) -> dict[str, Tensor] | None:
        """What `keep` was given. torch's generators are set to where they were then."""
        if (arrays := self.arrays()) is None:
            return None
        torch.set_rng_state(torch.from_numpy(arrays.pop("generator")))
        if device.type == "cuda":
            torch.cuda.set_rng_state(torch.from_numpy(arrays.pop("cuda_generator")), device)
        return {name: torch.from_numpy(values).to(device) for name, values in arrays.items()}

    def keep(self, device: torch.device, values: Mapping[str, Tensor | float], *, now: bool = False) -> None:
        """For a step that draws from torch's generators."""

        def make() -> Arrays:
            states = {"generator": torch.get_rng_state()}
            if device.type == "cuda":
                states["cuda_generator"] = torch.cuda.get_rng_state(device)
            return {
                name: np.array(one.detach().cpu().numpy() if isinstance(one, Tensor) else one)
                for name, one in {**values, **states}.items()
            }

        self.keep_arrays(make, now=now)
