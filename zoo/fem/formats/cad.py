"""Ten-node tetrahedra for a geometry, from Gmsh in a process of its own.

Gmsh has one global state, which may be the user's, and a faulty geometry can crash it.
"""

import json
import math
import subprocess
import sys
import tempfile
from collections.abc import Iterable
from importlib.util import find_spec
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from zoo.errors import InputError

from . import msh
from .draft import Draft

_MOST_SECONDS = 600
_GOOD_QUALITY, _GOOD_VOLUME, _WORST_VOLUME = 0.05, 0.002, 0.02


class _Outcome(NamedTuple):
    content: bytes
    size: float
    quality: float
    volume_error: float
    solids: int

    @property
    def merit(self) -> tuple[bool, float, float]:
        """A true shape counts for more than regular elements."""
        return self.quality > 0, -max(abs(self.volume_error), _GOOD_VOLUME), self.quality


def meshed(path: Path, size: float | None, attempts: Iterable[dict[str, Any]]) -> Draft:
    """The first good mesh, or else the best. Each attempt is a geometry as `mesher.py` describes it."""
    if size is not None and not (math.isfinite(size) and size > 0):
        raise InputError(f"{path}: the size of the elements needs to be positive.")
    if not find_spec("gmsh"):
        raise InputError(f"{path}: meshing STL and STEP files needs Gmsh: pip install gmsh.")
    outcomes, cause = [], ""
    for geometry in attempts:
        outcome = _run(path, geometry | {"size": size or 0.0, "netgen": True})
        if isinstance(outcome, str):
            cause = cause or outcome
            continue
        outcomes.append(outcome)
        if outcome.merit >= (True, -_GOOD_VOLUME, _GOOD_QUALITY):
            break
    if not outcomes:
        raise InputError(f"{path}: Gmsh cannot mesh it: {cause}. Try smaller elements, or repair the geometry.")
    best = max(outcomes, key=lambda outcome: outcome.merit)
    if best.quality <= 0 or abs(best.volume_error) > _WORST_VOLUME:
        fault = "some are inverted" if best.quality <= 0 else f"the volume is {best.volume_error:+.1%} off"
        raise InputError(f"{path}: elements of size {best.size:.3g} are too large for its shape: {fault}.")
    draft = msh.read(path, best.content)
    draft.remarks.append(
        f"Gmsh meshed it with ten-node tetrahedra of size {best.size:.3g} in the file's unit. The volume is "
        f"{best.volume_error:+.2%} off, and the worst element has a quality of {best.quality:.2f}, where 1 is regular."
    )
    if best.solids > 1:
        draft.remarks.append(f"Its {best.solids} solids are bonded where they touch.")
    return draft


def _run(path: Path, geometry: dict[str, Any]) -> _Outcome | str:
    """The mesh, or why Gmsh failed."""
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        np.savez(folder / "geometry.npz", **geometry)
        command = [sys.executable, "-P", str(Path(__file__).with_name("mesher.py")), name, str(_MOST_SECONDS + 10)]
        try:
            subprocess.run(command, stdin=subprocess.DEVNULL, capture_output=True, timeout=_MOST_SECONDS, check=True)
        except subprocess.TimeoutExpired:
            return f"it did not finish in {_MOST_SECONDS // 60} minutes"
        except subprocess.CalledProcessError as error:
            if error.returncode != 1 and geometry["netgen"]:  # a crash, where Gmsh's own faults are exceptions
                return _run(path, geometry | {"netgen": False})
            last = error.stderr.decode(errors="replace").strip().rpartition("\n")[2].partition(": ")[2]
            if "shared object" in last:
                raise InputError(f"{path}: Gmsh lacks a system library: {last}.") from None
            return last.replace(str(folder / "part.step"), path.name) or f"it ended with status {error.returncode}"
        report = json.loads((folder / "report.json").read_text())
        if "fault" in report:
            raise InputError(f"{path}: {report['fault']}")
        return _Outcome((folder / "mesh.msh").read_bytes(), **report)
