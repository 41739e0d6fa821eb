"""Fields on a mesh, as VTU files for ParaView."""

from importlib import import_module
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr

from zoo.posterior.archive import field_cells, variable_name


def write_meshes(field: pd.DataFrame, posterior: xr.DataTree, folder: Path) -> None:
    """NAME.vtu for each field that has a mesh, with the columns of field.csv at its nodes."""
    for name, band in field.groupby("field", sort=False):
        if (cells := field_cells(posterior, name)) is not None:
            points = np.column_stack([band["x"], band["y"], np.zeros(len(band))])
            values = {column: band[column].to_numpy() for column in ("mean", "sd", "q025", "q975")}
            mesh = import_module("meshio").Mesh(points, [("triangle", cells)], values)
            mesh.write(folder / f"{variable_name(name)}.vtu")
