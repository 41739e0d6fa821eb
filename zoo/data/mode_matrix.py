"""Modes as modal analysis programs store them: a vector of frequencies, and a matrix with a column for each shape."""

import math
from pathlib import Path

import numpy as np

from zoo.data.channels import Channels
from zoo.data.layout import Layout
from zoo.data.sheets import Sheet, short
from zoo.errors import InputError, unknown


def _array(path: Path, found: Channels, setting: str, name: str) -> np.ndarray:
    """The variable as (rows, columns). A vector is one column."""
    columns = [one.values for one in found.channels if name in (one.name, one.name.rpartition(" ")[0])]
    if not columns:
        names = dict.fromkeys(one.name.partition(" ")[0] for one in found.channels)
        raise InputError(f"{path}: setting data.{setting}: {unknown('variable', name, names)}")
    return np.column_stack(columns)


def _with_sigma(path: Path, found: Channels, setting: str, names: tuple[str, ...]) -> tuple[np.ndarray, np.ndarray]:
    """A sigma of 0, as a shape's reference entry has, counts as not stated."""
    values, *sigma = (_array(path, found, setting, name) for name in names)
    if sigma and sigma[0].shape != values.shape:
        raise InputError(
            f"{path}: {names[1]} has another size than {names[0]}, whose standard deviations it should be."
        )
    return values, np.where(sigma[0] == 0, np.nan, sigma[0].real) if sigma else np.full(values.shape, np.nan)


def _real(shapes: np.ndarray) -> np.ndarray:
    """Each complex shape turned in the complex plane until its real part is largest."""
    return np.asarray((shapes * np.exp(-0.5j * np.angle(np.nansum(shapes**2, 0)))).real)


def holds_modes(found: Channels, layout: Layout) -> bool:
    """Whether the settings name such variables, unless this file is plainly for something else."""
    return bool(layout.frequencies or layout.eigenvalues or layout.shapes) and not any(
        one.name in ("quantity", "mode") for one in found.channels
    )


def mode_sheets(path: Path, found: Channels, layout: Layout) -> list[Sheet]:
    """Row i of the shapes is `dof` i. `data.modes` chooses among the modes."""
    tables, remarks, count = [], [], None
    if names := layout.frequencies or layout.eigenvalues:
        values, sigma = (
            one.ravel()
            for one in _with_sigma(path, found, "frequencies" if layout.frequencies else "eigenvalues", names)
        )
        if np.iscomplexobj(values) or not (values > 0).all():
            raise InputError(f"{path}: {names[0]} must hold positive real numbers, one for each elastic mode.")
        if layout.eigenvalues:
            values, sigma = np.sqrt(values) / (2 * math.pi), sigma / np.sqrt(values) / (4 * math.pi)
        count, heading = len(values), "frequency [Hz]" if layout.eigenvalues else "frequency"
        tables.append({"mode": np.arange(1, count + 1), heading: values, "sigma": sigma})
    if layout.shapes:
        values, sigma = _with_sigma(path, found, "shapes", layout.shapes)
        if count not in (None, len(values.T)):
            if count != len(values):
                raise InputError(f"{path}: {layout.shapes[0]} has {len(values.T)} shapes for {count} frequencies.")
            values, sigma = values.T, sigma.T
        if np.iscomplexobj(values):
            values = _real(values)
            remarks.append(f"{short(path)}: of each complex shape the largest real part is used.")
        mode, dof = np.nonzero(~np.isnan(values.T))
        if missing := values.size - len(mode):
            remarks.append(f"{short(path)}: {missing} entries of {layout.shapes[0]} are no numbers, and are left out.")
        tables.append({"mode": mode + 1, "dof": dof + 1, "mode_shape": values[dof, mode], "sigma": sigma[dof, mode]})
    sheets = []
    for table in tables:
        numbers = np.arange(1, len(table["mode"]) + 1)
        if layout.modes is not None:
            if max(layout.modes) > table["mode"].max():
                raise InputError(f"{path}: has {table['mode'].max()} modes, but data.modes names {max(layout.modes)}.")
            chosen = table["mode"][:, None] == layout.modes
            table = {name: one[chosen.any(1)] for name, one in (table | {"mode": chosen.argmax(1) + 1}).items()}
            numbers = numbers[chosen.any(1)]
        sheets.append(
            Sheet(str(path), [*table], [], "point", {}, "entry", [*table.values()], numbers.tolist(), tuple(remarks))
        )
    return sheets
