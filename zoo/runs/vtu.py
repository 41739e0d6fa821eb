"""Fields on a mesh, and a model's further meshes, as VTU files for ParaView."""

import html
import re
from collections.abc import Mapping
from importlib import import_module
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr

from zoo.model import NodalData
from zoo.posterior.archive import field_cells, variable_name

_CELL_TYPES = {3: "triangle", 4: "tetra"}


def mesh_state(meshes: Mapping[str, NodalData]) -> dict[str, np.ndarray]:
    """The meshes as entries of state.npz, from which `write_meshes` writes them on every save."""
    state: dict[str, np.ndarray] = {}
    for index, (name, mesh) in enumerate(meshes.items()):
        cells = mesh.cells if isinstance(mesh.cells, Mapping) else {_CELL_TYPES[mesh.cells.shape[1]]: mesh.cells}
        parts = {"name": name, "points": mesh.points, "labels": list(mesh.arrays)}
        parts |= {f"cells/{kind}": nodes for kind, nodes in cells.items()}
        parts |= {f"arrays/{place}": values for place, values in enumerate(mesh.arrays.values())}
        state |= {f"meshes/{index}/{key}": np.asarray(values) for key, values in parts.items()}
    return state


def write_meshes(field: pd.DataFrame, posterior: xr.DataTree, state: Mapping[str, np.ndarray], folder: Path) -> None:
    """NAME.vtu for each field that has a mesh, with the columns of field.csv at its nodes, and for each in `state`."""
    for name, band in field.groupby("field", sort=False):
        if (cells := field_cells(posterior, name)) is not None:
            points = band.reindex(columns=["x", "y", "z"]).fillna(0).to_numpy(float)
            values = {column: band[column].to_numpy() for column in ("mean", "sd", "q025", "q975")}
            _write(folder / f"{variable_name(name)}.vtu", points, {_CELL_TYPES[cells.shape[1]]: cells}, values)
    for start in (key.removesuffix("name") for key in state if re.fullmatch(r"meshes/\d+/name", key)):
        parts = {key.removeprefix(start): values for key, values in state.items() if key.startswith(start)}
        blocks = {key.removeprefix("cells/"): nodes for key, nodes in parts.items() if key.startswith("cells/")}
        arrays = {str(label): parts[f"arrays/{place}"] for place, label in enumerate(parts["labels"])}
        name = re.sub(r"[^\w-]+", "_", str(parts["name"]))[:60]
        while (folder / f"{name}.vtu").exists():
            name += "_"
        points = np.pad(parts["points"], [(0, 0), (0, 3 - parts["points"].shape[1])])
        _write(folder / f"{name}.vtu", points, blocks, arrays)


def _write(path: Path, points: np.ndarray, cells: Mapping[str, np.ndarray], arrays: Mapping[str, np.ndarray]) -> None:
    # meshio puts names into its XML as they are, in the locale's encoding.
    named = {html.escape(name).encode("ascii", "xmlcharrefreplace").decode(): one for name, one in arrays.items()}
    import_module("meshio").Mesh(points, list(cells.items()), named).write(path)
