"""The solid's modes as a polynomial chaos: trained, saved with a run, and read back by another."""

import math
import zipfile
from pathlib import Path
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
_PREFIX = "surrogate/"
# A run's state holds numbers only, so a choice is saved as its place among these.
_CHOICES = {"supports": get_args(Supports), "prior": get_args(Prior)}
_SPECIMEN = ("length", "width", "height", "poisson", "supports")
_METHOD = ("prior", "terms", "order", "modes", "elements")


class Surrogate:
    """ξ ↦ `Quarter.outputs` for the field g = ξ · `basis` (terms, grid), at a level of 1 Pa.

    The level and the density only scale the frequencies, so they are no inputs. `settings` has every choice that
    the surrogate depends on filled in.
    """

    def __init__(self, settings: Any, basis: Tensor, solved: tuple[Tensor, Tensor] | None = None) -> None:
        self.settings, self.basis = settings, basis
        self.quarter = Quarter(settings, settings.elements)
        self._at_stations = interpolated(basis, self.quarter.block.stations / settings.length)
        self._polynomials = Basis(["hermite"] * settings.terms, settings.order, basis.device)
        self.points, self._values = solved or self._train()

    @classmethod
    def train(cls, settings: GradedSettings, basis: Tensor, highest_mode: int) -> Self:
        filled = {
            "terms": len(basis),
            "order": settings.order or 2,
            "modes": settings.modes or max(3, highest_mode),
            "elements": settings.elements or usual_elements(settings),
        }
        _solves(len(basis), settings.order or 2)  # refuses before a huge basis is built
        return cls(settings.model_copy(update=filled), basis)

    def _train(self) -> tuple[Tensor, Tensor]:
        points, values = self._polynomials.design(_solves(self.settings.terms, self.settings.order)), []
        with stage("Training the surrogate") as advance:
            for point in points:
                values.append(self.solve(point))
                advance(len(values) / len(points))
        return points, torch.stack(values)

    def solve(self, xi: Tensor) -> Tensor:
        """What the surrogate stands for, at one ξ (terms,)."""
        modulus = relative_modulus(xi @ self._at_stations, self.settings.prior)
        return self.quarter.outputs(modulus, self.settings.modes)

    def chaos(self, rows: Table) -> Chaos:
        """ξ ↦ each row's log λ or deflection."""
        held = self.settings.modes
        cause = f"mode {{mode:.0f}} is above the {held} that the surrogate holds. Train one with the setting modes."
        rows.refuse(rows["mode"] > held, cause)
        return Chaos(self._polynomials, self.points, self.quarter.reader(rows, self.basis.device)(self._values))

    def state(self) -> dict[str, Tensor]:
        given = {name: getattr(self.settings, name) for name in (*_SPECIMEN, *_METHOD)}
        given |= {name: choices.index(given[name]) for name, choices in _CHOICES.items()}
        state = {name: torch.from_numpy(np.array(value)) for name, value in given.items()}
        state |= {"basis": self.basis, "points": self.points, "values": self._values}
        return {_PREFIX + name: value for name, value in state.items()}

    @classmethod
    def restore(cls, settings: GradedSettings, saved: Draws) -> Self:
        """From `state()`. It is refused unless it is for the specimen and the method of `settings`."""
        held = {name: saved[_PREFIX + name].tolist() for name in (*_SPECIMEN, *_METHOD)}
        held |= {name: choices[held[name]] for name, choices in _CHOICES.items()}
        for name, value in held.items():
            wanted = settings.plain().get(name, value)
            if not (math.isclose(wanted, value, rel_tol=1e-9) if isinstance(value, float) else wanted == value):
                cure = "It cannot serve another geometry, material or supports" if name in _SPECIMEN else "Match it"
                raise InputError(
                    f"the surrogate was trained with {name} = {value}, and this run has {wanted}. {cure}, "
                    "or leave out the setting surrogate to train a new one."
                )
        basis, points, values = (saved[_PREFIX + name] for name in ("basis", "points", "values"))
        solves = _solves(held["terms"], held["order"])
        surrogate = cls(GradedSettings(**settings.plain() | held), basis, (points, values))
        shapes = (held["terms"], len(GRID)), (solves, held["terms"]), (solves, surrogate.quarter.size(held["modes"]))
        for one, shape in zip((basis, points, values), shapes, strict=True):
            if one.shape != shape or one.dtype != torch.float64 or not one.isfinite().all():
                raise ValueError("its arrays do not fit together")
        Chaos(surrogate._polynomials, points, values[:, :1])  # raises unless the points determine a fit
        return surrogate

    @classmethod
    def load(cls, settings: GradedSettings, path: Path, device: torch.device) -> Self:
        """From a run folder's state.npz."""
        if not path.is_file():
            raise InputError(f"surrogate: there is no {path}. Name the folder of an earlier run of graded-beam.")
        try:
            with path.open("rb") as stream, np.load(stream, allow_pickle=False) as arrays:
                names = [name for name in arrays if name.startswith(f"model/{_PREFIX}")]
                saved = {name.removeprefix("model/"): torch.as_tensor(arrays[name], device=device) for name in names}
            if not saved:
                raise InputError(f"{path} holds no surrogate. Name the folder of an earlier run of graded-beam.")
            return cls.restore(settings, saved)
        except InputError:
            raise
        except (OSError, ValueError, LookupError, TypeError, EOFError, zipfile.BadZipFile):
            raise InputError(f"{path} is damaged, or is not the state.npz of a run of graded-beam.") from None


def _solves(terms: int, order: int) -> int:
    count = _SOLVES_A_TERM * math.comb(terms + order, order)
    if count > _MOST_SOLVES:
        raise InputError(f"{terms} terms at order {order} need {count} solves, over {_MOST_SOLVES}. Lower one of them.")
    return count
