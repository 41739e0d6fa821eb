"""Datasets 58 for a model that takes every channel of a test: records, frequency responses and their coherence."""

from collections import Counter
from dataclasses import replace

import numpy as np

from zoo.data.formats.universal.datasets import Dataset
from zoo.data.formats.universal.functions import TIME_RECORD, Function, function_of, read_function, turned
from zoo.data.formats.universal.nodes import Nodes, model_axes
from zoo.data.layout import Layout
from zoo.data.sheets import Sheet
from zoo.errors import InputError
from zoo.units import is_unit

FREQUENCY_RESPONSE, COHERENCE = "frequency response", "coherence"


def _name(node: int, direction: int) -> str:
    return f"node {node}" + (f" {'xyz'[abs(direction) - 1]}" if direction else "")


def _place(one: Function, nodes: Nodes, layout: Layout) -> str:
    """The position and the direction in the model's axes, as a heading gives them. The values bear the sign."""
    axes, parts = model_axes(layout), []
    if one.node in nodes:
        parts += [
            f"{axis}={at}" for axis, at in zip("xyz", nodes.points(one.source.file, [one.node], axes)[0], strict=True)
        ]
    if one.direction:
        along = axes[abs(one.direction) - 1]
        parts.append(f"direction={'-' * int(along.sum() < 0)}{'xyz'[np.abs(along).argmax()]}")
    return " ".join(parts)


def _translations(datasets: list[Dataset], remarks: list[str]) -> list[Function]:
    functions = [read_function(one, count) for count, one in enumerate(datasets, 1)]
    kept = [one for one in functions if max(abs(one.direction), abs(one.reference[1])) <= 3]
    if len(kept) < len(functions):
        remarks.append(f"{datasets[0].file.name}: {len(functions) - len(kept)} functions of rotations are left out.")
    return kept


def record_sheets(datasets: list[Dataset], nodes: Nodes, layout: Layout, remarks: list[str]) -> list[Sheet]:
    """A file's next blow starts where a channel, or a force, comes again."""
    blows: list[list[tuple[str, Function]]] = []
    for one in (turned(one, nodes) for one in _translations(datasets, remarks)):
        name = (_name(one.node, one.direction) if one.node else f"record {one.count}") + " force" * (
            one.quantity == "force"
        )
        earlier = blows[-1] if blows and blows[-1][0][1].source.file == one.source.file else None
        if earlier is None or any(
            other.quantity == one.quantity and (known == name or one.quantity == "force") for known, other in earlier
        ):
            blows.append([])
        blows[-1].append((name, one))
    counts, seen, sheets = Counter(blow[0][1].source.file.name for blow in blows), Counter[str](), []
    for blow in blows:
        seen[file := blow[0][1].source.file.name] += 1
        for name, one in blow:
            scale = 1.0 if one.unit else one.source.force if one.quantity == "force" else one.source.length
            header = [f"t [{one.time_unit}]" if one.time_unit else "t", f"{name} [{one.unit}]" if one.unit else name]
            known = one.quantity and (not one.unit or is_unit(one.unit))
            meanings = {name: f"{one.quantity} {_place(one, nodes, layout)}".strip()} if known else {}
            arrays = [one.times, one.values * (np.sign(one.direction) or 1) / scale]
            sheet = Sheet(f"{one.source.file}, record {one.count}", header, [], "point", meanings, "sample", arrays)
            sheets.append(replace(sheet, record=file + f", blow {seen[file]}" * (counts[file] > 1)))
    return sheets


def response_sheets(datasets: list[Dataset], nodes: Nodes, layout: Layout, remarks: list[str]) -> list[Sheet]:
    """The channels are the points that roved, which by reciprocity may be the force's. The fixed ones are records."""
    functions = _translations(datasets, remarks)
    roving = len({one.reference for one in functions}) > len({(one.node, one.direction) for one in functions})
    seen, sheets = Counter[tuple[str, str, str]](), []
    for given in functions:
        swapped = replace(
            given, node=given.reference[0], direction=given.reference[1], reference=(given.node, given.direction)
        )
        one, kind = turned(swapped if roving else given, nodes), function_of(given.source)
        if kind == FREQUENCY_RESPONSE and not np.iscomplexobj(one.values):
            raise InputError(
                f"{one.source.file}: its frequency response {one.count} has no phase. Export it as complex."
            )
        name, record = _name(one.node, one.direction), f"reference {_name(*one.reference)}"
        seen[kind, name, record] += 1
        sign = (np.sign(one.direction) or 1) * (np.sign(one.reference[1]) or 1)
        quantity, values = (
            ("coherence", one.values.real) if kind == COHERENCE else ("frequency_response", sign * one.values)
        )
        meanings = {name: f"{quantity} channel={name} {_place(one, nodes, layout)}".strip()}
        header = [f"f [{one.time_unit}]" if is_unit(one.time_unit) and one.time_unit else "f", name]
        sheet = Sheet(
            f"{one.source.file}, function {one.count}", header, [], "point", meanings, "line", [one.times, values]
        )
        repeat = seen[kind, name, record]
        sheets.append(replace(sheet, record=record + f", repeat {repeat}" * (repeat > 1)))
    return sheets


def channel_sheets(
    kinds: dict[Dataset, str], nodes: Nodes, layout: Layout, remarks: list[str]
) -> tuple[list[Sheet], list[Dataset]]:
    """The frequency responses if there are any, and else the records; with the datasets that they come from."""
    if FREQUENCY_RESPONSE in kinds.values():
        used = [one for one, kind in kinds.items() if kind in (FREQUENCY_RESPONSE, COHERENCE)]
        return response_sheets(used, nodes, layout, remarks), used
    used = [one for one, kind in kinds.items() if kind == TIME_RECORD]
    return record_sheets(used, nodes, layout, remarks) if used else [], used
