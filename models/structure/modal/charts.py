"""The report's sections on the pairing and on the computed shapes, and the shapes as a file."""

import math

import numpy as np
from torch import Tensor

from zoo.charts import Body, Chart, Curve, Map, Panel
from zoo.model import NodalData

from ..meshed import MeshedStructure
from .expected import Expected
from .forward import Forward
from .measured import Measured

_MOST_SHOWN = 6


def _modes(probabilities: np.ndarray) -> str:
    """Such as "7", or "7 (60%), 8 (35%)"."""
    order = [mode for mode in probabilities.argsort()[::-1][:3] if probabilities[mode] > 0.05]
    if order and probabilities[order[0]] > 0.95:
        return str(order[0] + 1)
    return ", ".join(f"{mode + 1} ({probabilities[mode]:.0%})" for mode in order) or "none"


def pairing(measured: Measured, found: Expected) -> list[Chart]:
    value, fitted = (
        measured.data["value"][~measured.is_shape],
        found.mean.median(0).values.cpu().numpy()[~measured.is_shape],
    )
    pairs, shape_pairs, assurance, frequencies = (
        one.mean(0).cpu().numpy()
        for one in (found.pairs, found.shape_pairs, found.fitted_assurance, found.shape_frequencies)
    )
    shape_of = dict(zip(measured.tied, measured.shape_of_tied, strict=True)) if len(measured.sensors) else {}
    misfit, explained = 100 * (value / fitted - 1), pairs.sum(1) >= 0.5
    table = [["Measured (Hz)", "Its number", "Computed mode", "Computed (Hz)", "Misfit (%)", "MAC"]]
    for row in np.argsort(value, kind="stable"):
        number, shape = measured.numbers[row], shape_of.get(row)
        table.append(
            [
                f"{value[row]:.6g}",
                "" if math.isnan(number) else f"{number:.0f}",
                _modes(pairs[row] if shape is None else shape_pairs[shape]),
                f"{fitted[row]:.6g}",
                f"{misfit[row]:+.2f}" + ("" if explained[row] else " (outlier)"),
                "" if shape is None else f"{assurance[shape]:.3f}",
            ]
        )
    for shape in sorted({*range(len(shape_pairs))} - {*shape_of.values()}):
        number = f"{measured.shape_numbers[shape]:.0f}"
        table.append(
            ["", number, _modes(shape_pairs[shape]), f"{frequencies[shape]:.6g}", "", f"{assurance[shape]:.3f}"]
        )
    filled = [any(row[column] for row in table[1:]) for column in range(len(table[0]))]
    table = [[cell for cell, keep in zip(row, filled, strict=True) if keep] for row in table]

    panels: list[Panel | Map | Body] = []
    text = "Which computed mode each measured one is, with its probability where there is doubt."
    if explained.any():
        curve = Curve("paired frequencies", value[explained].tolist(), misfit[explained].tolist(), points=True)
        panels.append(Panel("measured frequency (Hz)", "measured less computed (%)", [curve]))
    if len(shape_pairs):
        text += " The modal assurance criterion (MAC) is 1 for equal shapes and near 0 for unlike ones."
        matrix = found.assurance.mean(0).cpu().numpy()
        rows, columns = (list(range(1, count + 1)) for count in matrix.shape)
        labels = {"x_label": "computed mode", "y_label": "measured shape, in the table's order"}
        panels.append(Map("MAC", columns, rows, matrix.tolist(), to_scale=False, **labels))  # type: ignore[arg-type]
    return [Chart("pairing", "Pairing of the modes", text, panels, across=max(len(panels), 1), table=table)]


def _shapes(forward: Forward, structure: MeshedStructure, theta: Tensor) -> tuple[np.ndarray, np.ndarray]:
    """The frequencies (modes,) in Hz, and the shapes (modes, points of the view, 3) with a largest motion of 1."""
    values, vectors = forward.corrected(structure.coefficients(theta))
    shapes = structure.view.displacements(forward.plain.expanded(vectors))
    largest = np.linalg.norm(shapes, axis=2).max(1)[:, None, None]
    return np.sqrt(values.cpu().numpy()) / (2 * math.pi), shapes / np.maximum(largest, 1e-300)


def shapes(forward: Forward, theta: Tensor, found: Expected) -> list[Chart]:
    if not isinstance(structure := forward.structure, MeshedStructure):
        return []
    frequencies, motions = _shapes(forward, structure, theta)
    seen, triangles = structure.view.surface
    paired = (found.pairs.mean(0).sum(0) + found.shape_pairs.mean(0).sum(0)).cpu().numpy() > 0.3
    bodies = [
        Body(
            f"mode {mode + 1}, {frequencies[mode]:.6g} Hz",
            (structure.view.points[seen] + 0.07 * structure.body.size * motions[mode, seen])
            .astype(np.float32)
            .tolist(),
            triangles.tolist(),
            np.linalg.norm(motions[mode, seen], axis=1).round(3).tolist(),
        )
        for mode in np.flatnonzero(paired)[:_MOST_SHOWN]
    ]
    text = "The lowest paired modes of the fitted model, coloured by the size of their motion. shapes.vtu holds all."
    return [Chart("shapes", "Computed mode shapes", text, bodies, across=min(3, len(bodies)))] if bodies else []


def shape_files(forward: Forward, theta: Tensor) -> dict[str, NodalData]:
    if not isinstance(structure := forward.structure, MeshedStructure):
        return {}
    motions = _shapes(forward, structure, theta)[1].astype(np.float32)
    arrays = {f"mode_{number}": one for number, one in enumerate(motions, 1)}
    return {"shapes": NodalData(structure.view.points, structure.view.cells, arrays)}
