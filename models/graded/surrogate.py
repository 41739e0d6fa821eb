"""The solid's modes as a polynomial chaos: trained, saved with a run, and read back by another."""

import math
import zipfile
import zlib
from pathlib import Path
from tokenize import TokenError
from typing import Any, Self, get_args

import numpy as np
import torch
from torch import Tensor

from zoo.data.table import Table
from zoo.errors import InputError
from zoo.model import Draws
from zoo.progress import stage
from zoo.surrogates.chaos import Chaos
from zoo.surrogates.polynomials import Basis

from .cards import GradedSettings, Prior, Supports
from .profiles import GRID, interpolated, relative_modulus
from .quarter import Quarter, usual_elements

_SOLVES_A_TERM = 2
_MOST_SOLVES = 4000
# In the table of all solves' outputs, which is copied more than once.
_MOST_NUMBERS = 50_000_000
_PREFIX = "surrogate/"
# A run's state holds numbers only, so a choice is saved as its index among these.
_CHOICES = {"supports": get_args(Supports), "prior": get_args(Prior)}
_SPECIMEN = ("length", "width", "height", "poisson", "supports")
_METHOD = ("prior", "terms", "order", "modes", "elements")
# What zipfile and NumPy raise on a damaged file, or on one that holds a pickle.
_UNREADABLE = (OSError, ValueError, TypeError, EOFError, RuntimeError, MemoryError, TokenError, zlib.error)


class Surrogate:
    """ξ ↦ `Quarter.outputs` for the field g = ξ · `basis` (terms, grid), at a level of 1 Pa.

    The level and the density only scale the frequencies, so they are no inputs. `settings` has every choice that
    the surrogate depends on filled in. The stress at a clamp is singular, so a mesh converges slowly there: with a
    clamp, training also keeps `Quarter.mesh_error` as `mesh_error`, for two solves more.
    """

    def __init__(self, settings: Any, basis: Tensor, solved: Draws | None = None) -> None:
        self.settings, self.basis = settings, basis
        self.quarter = Quarter(settings, settings.elements)
        self._at_stations = interpolated(basis, self.quarter.block.stations / settings.length)
        self._polynomials = Basis(["hermite"] * settings.terms, settings.order, basis.device)
        self._solved, self.recycled = solved or self._train(), bool(solved)
        self.points, self.mesh_error = self._solved["points"], self._solved.get("mesh_error")

    @classmethod
    def train(cls, settings: GradedSettings, basis: Tensor, highest_mode: int) -> Self:
        if len(basis) < (settings.terms or 0):
            raise InputError(
                f"terms = {settings.terms} is too many: with this kernel and correlation_length, all after the first "
                f"{len(basis)} are lost in rounding."
            )
        filled = {
            "terms": len(basis),
            "order": settings.order or 2,
            "modes": settings.modes or max(3, highest_mode),
            "elements": settings.elements or usual_elements(settings),
        }
        _solves(len(basis), settings.order or 2)  # refuses before a huge basis is built
        return cls(settings.model_copy(update=filled), basis)

    def _train(self) -> dict[str, Tensor]:
        settings, solved, values = self.settings, {}, []
        points = self._polynomials.design(_solves(settings.terms, settings.order))
        _check_size(len(points), Quarter.size(settings.elements, settings.modes), "nodes of all modes")
        with stage("Training the surrogate") as advance:
            if "clamped" in settings.ends:
                solved["mesh_error"] = self.quarter.mesh_error(settings.modes, points.device)
            for point in points:
                values.append(self.solve(point))
                advance(len(values) / len(points))
        return solved | {"points": points, "values": torch.stack(values)}

    @property
    def solves(self) -> int:
        """Those that the training took."""
        return len(self.points) + 2 * (self.mesh_error is not None)

    def solve(self, xi: Tensor) -> Tensor:
        """What the surrogate stands for, at one ξ (terms,)."""
        modulus = relative_modulus(xi @ self._at_stations, self.settings.prior)
        return self.quarter.outputs(modulus, self.settings.modes)

    def chaos(self, rows: Table) -> Chaos:
        """ξ ↦ each row's log λ or deflection."""
        highest = self.settings.modes
        cause = f"mode {{mode:.0f}} is above the {highest} that the surrogate holds. Train one with the setting modes."
        rows.refuse(rows["mode"] > highest, cause)
        _check_size(len(self.points), len(rows), "rows")
        values = self.quarter.reader(rows, self.basis.device)(self._solved["values"])
        return Chaos(self._polynomials, self.points, values)

    def state(self) -> dict[str, Tensor]:
        given = {name: getattr(self.settings, name) for name in (*_SPECIMEN, *_METHOD)}
        given |= {name: choices.index(given[name]) for name, choices in _CHOICES.items()}
        state = {name: torch.from_numpy(np.array(value)) for name, value in given.items()}
        state |= {"basis": self.basis, **self._solved}
        return {_PREFIX + name: value for name, value in state.items()}

    @classmethod
    def restore(cls, settings: GradedSettings, saved: Draws) -> Self:
        """From `state()`. It is refused unless it is for the specimen and the method of `settings`."""
        try:
            return cls._restore(
                settings, {name.removeprefix(_PREFIX): one for name, one in saved.items() if _PREFIX in name}
            )
        except InputError:
            raise
        except (ValueError, LookupError, TypeError):
            raise InputError("the saved surrogate is damaged: its arrays do not fit together.") from None

    @classmethod
    def _restore(cls, settings: GradedSettings, saved: Draws) -> Self:
        stored: dict[str, Any] = {name: saved[name].tolist() for name in (*_SPECIMEN, *_METHOD)}
        stored |= {name: dict(enumerate(choices))[stored[name]] for name, choices in _CHOICES.items()}
        for name, value in stored.items():
            wanted = settings.plain().get(name, value)
            if not (math.isclose(wanted, value, rel_tol=1e-9) if isinstance(value, float) else wanted == value):
                cure = "It cannot serve another geometry, material or supports" if name in _SPECIMEN else "Match it"
                raise InputError(
                    f"the surrogate was trained with {name} = {value}, and this run has {wanted}. {cure}, "
                    "or leave out the setting surrogate to train a new one."
                )
        filled: Any = GradedSettings(**settings.plain() | stored)  # bounds every size before any is used
        terms, solves = filled.terms, _solves(filled.terms, filled.order)
        size = Quarter.size(filled.elements, filled.modes)
        shapes: dict[str, tuple[int, ...]] = {
            "basis": (terms, len(GRID)),
            "points": (solves, terms),
            "values": (solves, size),
        }
        shapes |= {"mesh_error": (size,)} if "clamped" in filled.ends else {}
        arrays = {name: saved[name] for name in shapes}
        for name, one in arrays.items():
            if one.shape != shapes[name] or one.dtype != torch.float64 or not one.isfinite().all():
                raise ValueError(name)
        if torch.linalg.matrix_rank(basis := arrays.pop("basis")) < terms:
            raise ValueError("basis")
        surrogate = cls(filled, basis, arrays)
        Chaos(surrogate._polynomials, surrogate.points, arrays["values"][:, :1])  # raises unless they determine a fit
        return surrogate

    @classmethod
    def load(cls, settings: GradedSettings, path: Path, device: torch.device) -> Self:
        """From a run folder's state.npz. Only numbers are read, so nothing in it is executed."""
        if not path.is_file():
            raise InputError(f"surrogate: there is no {path}. Name the folder of an earlier run of graded-beam.")
        try:
            with path.open("rb") as stream, np.load(stream, allow_pickle=False) as arrays:
                names = [name for name in arrays if name.startswith(f"model/{_PREFIX}")]
                saved = {name.removeprefix("model/"): torch.as_tensor(arrays[name], device=device) for name in names}
        except (*_UNREADABLE, zipfile.BadZipFile):
            raise InputError(f"{path} is damaged, or is not the state.npz of a run of graded-beam.") from None
        if not saved:
            raise InputError(f"{path} holds no surrogate. Name the folder of an earlier run of graded-beam.")
        return cls.restore(settings, saved)


def _check_size(solves: int, count: int, kind: str) -> None:
    if solves * count > _MOST_NUMBERS:
        raise InputError(
            f"{solves} solves of {count:,} {kind} are over {_MOST_NUMBERS:,} numbers. Lower terms or order, or take "
            f"fewer {kind}."
        )


def _solves(terms: int, order: int) -> int:
    count = _SOLVES_A_TERM * math.comb(terms + order, order)
    if count > _MOST_SOLVES:
        raise InputError(f"{terms} terms at order {order} need {count} solves, over {_MOST_SOLVES}. Lower one of them.")
    return count
