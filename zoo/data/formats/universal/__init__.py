"""Universal Files: modes from datasets 55 and 2414, functions from 58 and 58b, nodes from 15 and 2411."""

from collections.abc import Sequence
from pathlib import Path

from zoo.data.formats.universal.channels import channel_sheets
from zoo.data.formats.universal.datasets import Dataset, contents, read_datasets
from zoo.data.formats.universal.functions import TIME_RECORD, function_of, lacks_units, record_sheets
from zoo.data.formats.universal.modes import is_mode, modal_sheets, read_mode
from zoo.data.formats.universal.nodes import Nodes
from zoo.data.layout import Layout
from zoo.data.schema import Schema
from zoo.data.sheets import Sheet
from zoo.errors import InputError

_RESULTS = (55, 56, 57, 58, 2414)


def read_universal(paths: Sequence[Path], schema: Schema, layout: Layout, remarks: list[str]) -> list[Sheet]:
    """What the model can use of these files, which may share their nodes. The rest is added to `remarks`."""
    datasets = [one for path in paths for one in read_datasets(path)]
    meanings = {one: function_of(one) for one in datasets if one.kind == 58}
    meanings |= {one: "mode" for one in datasets if is_mode(one)}
    if schema.takes_channels:
        sheets, taken = channel_sheets(meanings, Nodes(datasets, layout, remarks), layout, remarks)
        if not sheets:
            held = f"{', '.join(map(str, paths))}: holds {contents(datasets, meanings)}."
            raise InputError(f"{held} This model takes frequency responses or time records (dataset 58).")
        remarks += _unused(paths, datasets, meanings, set(taken))
        return sheets
    takes_modes = not schema.names_are_free and schema.find("frequency") is not None
    modes = [one for one in datasets if takes_modes and meanings.get(one) == "mode"]
    records = [one for one in datasets if schema.takes_records and meanings.get(one) == TIME_RECORD]
    if not (modes or records):
        wanted = ["modes (dataset 55 or 2414)"] * takes_modes + ["time records (dataset 58)"] * schema.takes_records
        raise InputError(
            f"{', '.join(map(str, paths))}: holds {contents(datasets, meanings)}. This model takes "
            f"{' or '.join(wanted) or 'nothing that a Universal File holds'}."
        )
    nodes, sheets = Nodes(datasets, layout, remarks), []
    if modes:
        sheets += modal_sheets([read_mode(one) for one in modes], nodes, schema, layout, remarks)
    if records:
        if (bare := [one for one in records if lacks_units(one)]) and any(one.length != 1 for one in datasets):
            remarks.append(f"{bare[0].file.name} states no units, so its records are taken as SI, unlike the nodes.")
        sheets += record_sheets(records, nodes, schema, layout, remarks)
    remarks += _unused(paths, datasets, meanings, {*modes, *records})
    return sheets


def _unused(
    paths: Sequence[Path], datasets: list[Dataset], meanings: dict[Dataset, str], used: set[Dataset]
) -> list[str]:
    return [
        f"{path.name}: this model has no use for its {contents(unused, meanings)}."
        for path in paths
        if (unused := [one for one in datasets if one.file == path and one.kind in _RESULTS and one not in used])
    ]
