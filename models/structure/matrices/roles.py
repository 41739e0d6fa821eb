"""Which of a file's matrices are the mass and the parts of the stiffness, and whether they can be."""

import re
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
from scipy.sparse import csr_array, diags_array, tril, triu

from zoo.errors import InputError, unknown

from ..modal.cards import ModalSettings
from .files import MOST_UNKNOWNS

# Entries this far below their diagonals are the rounding of an export.
_ROUNDING, _ASYMMETRY = 1e-11, 1e-6


@dataclass(frozen=True)
class Split:
    """A matrix as a `fixed` part, which may be zero, and named `parts`."""

    fixed: csr_array
    parts: dict[str, csr_array]

    @property
    def whole(self) -> csr_array:
        return csr_array(sum(self.parts.values(), self.fixed))


def _relative(matrix: csr_array, reference: csr_array) -> csr_array:
    """Each entry over the root of the reference's two diagonal entries."""
    scale = diags_array((np.abs(reference.diagonal()) + 1e-300) ** -0.5)
    return abs(csr_array(scale @ matrix @ scale))


def _symmetric(name: str, matrix: csr_array) -> csr_array:
    if matrix.shape[0] != matrix.shape[1] or matrix.shape[0] > MOST_UNKNOWNS:
        raise InputError(
            f"{name} is {matrix.shape[0]} × {matrix.shape[1]}. It must be square, with at most {MOST_UNKNOWNS:,} rows."
        )
    if np.iscomplexobj(matrix.data) or not np.isfinite(matrix.data).all():
        raise InputError(f"{name} has entries that are complex, infinite or no numbers.")
    matrix = matrix.astype(float)
    if not (triu(matrix, 1).count_nonzero() and tril(matrix, -1).count_nonzero()):
        return csr_array(matrix + matrix.T - diags_array(matrix.diagonal()))
    if (gaps := _relative(matrix - matrix.T, matrix).tocoo()).nnz and gaps.data.max() > _ASYMMETRY:
        row, column = (int(one[gaps.data.argmax()]) for one in gaps.coords)
        raise InputError(
            f"{name} is not symmetric: entry ({row + 1}, {column + 1}) is {matrix[row, column]:.6g}, and its mirror "
            f"image {matrix[column, row]:.6g}."
        )
    return csr_array((matrix + matrix.T) / 2)


def _difference(first: csr_array, second: csr_array) -> csr_array:
    difference = csr_array(first - second)
    return csr_array(difference.multiply(_relative(difference, abs(first) + abs(second)) > _ROUNDING))


class Roles:
    """By default M is the mass, K_NAME and M_NAME are parts, and K is a fixed part. Settings name other variables."""

    def __init__(self, matrices: Mapping[str, csr_array], settings: ModalSettings) -> None:
        self._matrices, self._used, self.notes = matrices, dict[str, csr_array](), list[str]()
        stiffness = self._split("K", settings.stiffness_parts, settings.fixed_stiffness, settings.whole_stiffness)
        self.stiffness = stiffness if stiffness.parts else Split(0 * stiffness.fixed, {"all": stiffness.fixed})
        self.mass = self._split("M", settings.mass_parts, None, settings.whole_mass)
        if idle := [
            name for name, one in matrices.items() if name not in self._used and one.shape == stiffness.fixed.shape
        ]:
            self.notes.append(f"These matrices are not used: {', '.join(idle)}.")

    def _named(self, name: str) -> csr_array:
        if name not in self._matrices:
            raise InputError(unknown("matrix", name, self._matrices))
        if name not in self._used:
            self._used[name] = _symmetric(name, self._matrices[name])
            first, size = next((key, one.shape[0]) for key, one in self._used.items())
            if self._used[name].shape[0] != size:
                raise InputError(f"{name} has {self._used[name].shape[0]} rows, but {first} has {size}.")
        return self._used[name]

    def _evaluated(self, text: str) -> csr_array:
        """A name, or the difference "FIRST - SECOND" of two."""
        first, minus, second = (part.strip() for part in text.partition(" - "))
        matrix = _difference(self._named(first), self._named(second)) if minus else self._named(text)
        diagonal = matrix.diagonal()
        if diagonal.min() < -_ASYMMETRY * diagonal.max():
            raise InputError(f"{text} is indefinite: its diagonal is negative in row {diagonal.argmin() + 1}.")
        if minus and not matrix.nnz:
            raise InputError(f"{text} is zero.")
        return matrix

    def _alone(self, letter: str, taken: list[str]) -> str | None:
        """The matrix of that kind, if there is one or all are equal."""
        pattern = r"(?i)k\d*|.*\.sti|.*stif.*" if letter == "K" else r"(?i)m\d*|.*\.mas|.*mass.*"
        names = [name for name in self._matrices if re.fullmatch(pattern, name) and name not in taken]
        if letter in names or not names:
            return letter if names else None
        if any(_difference(self._named(names[0]), self._named(other)).nnz for other in names[1:]):
            setting = "whole_stiffness" if letter == "K" else "whole_mass"
            raise InputError(
                f"any of {', '.join(names)} could be the {setting[6:]}. Name it with the setting {setting}."
            )
        return names[0]

    def _split(self, letter: str, named: Mapping[str, str] | None, fixed: str | None, whole: str | None) -> Split:
        texts = (
            {name[2:]: name for name in self._matrices if name.startswith(f"{letter}_")}
            if named is None
            else dict(named)
        )
        texts = {name: text for name, text in texts.items() if text not in (fixed, whole)}
        parts = {name: self._evaluated(text) for name, text in texts.items()}
        # A file often holds the sum beside its parts.
        total = sum(parts.values()) / 2 if len(parts) > 2 and named is None else None
        for name in [name for name, part in parts.items() if total is not None and _alike(part, total)]:
            self.notes.append(f"{texts[name]} is the sum of the other parts, so it is no part itself.")
            del parts[name]
        if not (fixed or whole):
            found = self._alone(letter, [*texts.values()])
            # Differences of exports are parts of a whole. So is whatever adds up to it.
            summed = found and parts and _alike(self._named(found), csr_array(sum(parts.values())))
            fixed, whole = (None, found) if summed or (found or letter) != letter else (found, None)
        if whole:
            rest = _difference(self._evaluated(whole), csr_array(sum(parts.values(), 0 * self._evaluated(whole))))
            if (short := rest.diagonal() < -1e-4 * self._evaluated(whole).diagonal()).any():
                raise InputError(f"the parts add up to more than {whole} in row {short.argmax() + 1}. Do they overlap?")
            return Split(rest, parts)
        if not (fixed or parts):
            kind, others = ("stiffness", "stiffness_parts") if letter == "K" else ("mass", "whole_mass")
            raise InputError(
                f"there is no {kind} {letter} or {letter}_NAME among {', '.join(self._matrices)}. Name it with the "
                f"setting {others}."
            )
        return Split(self._evaluated(fixed) if fixed else 0 * next(iter(parts.values())), parts)


def _alike(first: csr_array, second: csr_array) -> bool:
    return bool(_relative(csr_array(first - second), abs(first) + abs(second)).max() < _ASYMMETRY)
