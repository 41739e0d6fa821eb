"""A run's draws and data in the layout that ArviZ reads."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np
import xarray as xr

from zoo.data.table import Table
from zoo.model import Field
from zoo.posterior.draws import by_chain, scalars


def variable_name(name: str) -> str:
    """netCDF takes no slash or control character in a name, and two names belong to the dimensions."""
    return f"{name}_" if name in ("chain", "draw") else re.sub(r"[\0-\x1f]", "_", name.replace("/", "|"))


def _coordinate(field: str, part: str) -> str:
    """netCDF lists a variable's coordinates with spaces between them, so their names can hold none."""
    return re.sub(r"\s", "␣", f"{variable_name(field)}_{part}")


def _dataset(arrays: Mapping[str, np.ndarray], dimension: str | None = None, stride: int = 1) -> xr.Dataset:
    """Of every `stride`-th draw, under its label in the whole chain: xarray pairs draws by their labels.

    A name that netCDF cannot take is kept as its variable's `long_name`.
    """
    variables: dict[str, tuple] = {}
    for key, values in arrays.items():
        name = variable_name(key)
        while name != key and (name in arrays or name in variables):
            name += "_"
        rest = [dimension or f"{name}_dim_{axis}" for axis in range(values.ndim - 2)]
        variables[name] = (["chain", "draw", *rest], values, {} if name == key else {"long_name": key})
    dataset = xr.Dataset(variables)
    labels = {name: np.arange(size) * (stride if name == "draw" else 1) for name, size in dataset.sizes.items()}
    return dataset.assign_coords(labels)


def _fields(fields: Mapping[str, Field], priors: Mapping[str, Field], chains: int, stride: int) -> xr.Dataset:
    """Each field's draws, with its points and the prior's band as coordinates."""
    dataset = _dataset({name: by_chain(one.values, chains) for name, one in fields.items()}, stride=stride)
    for key, one in fields.items():
        name = variable_name(key)
        coordinates = one.coordinates
        if key in priors:
            low, high = np.quantile(priors[key].values.cpu().numpy(), [0.025, 0.975], axis=0)
            coordinates |= {"prior_q025": low, "prior_q975": high}
        for part, values in coordinates.items():
            dataset = dataset.assign_coords({_coordinate(key, part): (f"{name}_dim_0", values)})
        if one.cells is not None:
            corner = "corner" if one.cells.shape[1] == 3 else "vertex"
            dataset = dataset.assign_coords({_coordinate(key, "cells"): ((f"{name}_cell", corner), one.cells)})
    return dataset


@dataclass(frozen=True, kw_only=True)
class Archive:
    """Arrays are (chains, draws, ...). `predictive` and `log_likelihood` end in the table's rows.

    Those two hold every `row_stride`-th draw of a chain, and `fields` every `field_stride`-th.
    """

    data: Table
    parameters: Mapping[str, np.ndarray]
    per_draw: Mapping[str, np.ndarray]
    fields: Mapping[str, Field]
    prior_fields: Mapping[str, Field]
    predictive: Mapping[str, np.ndarray] = field(default_factory=dict)
    left_out: bool = False
    log_likelihood: np.ndarray | None = None
    field_stride: int = 1
    row_stride: int = 1

    def tree(self) -> xr.DataTree:
        chains = len(next(iter(self.parameters.values())))
        rows = {"row": np.arange(len(self.data))}
        coordinates = self.data.compact().drop(columns="value", errors="ignore")
        constants = {
            variable_name(name + "_" * (name == "row")): (
                "row",
                self.data[name].astype(str) if self.data[name].dtype == object else self.data[name],
            )
            for name in coordinates
        }
        likelihood = {} if self.log_likelihood is None else {"value": self.log_likelihood}
        groups = {
            "posterior": _dataset(self.parameters),
            "sample_stats": _dataset(self.per_draw),
            "predictions": _fields(self.fields, self.prior_fields, chains, self.field_stride),
            "posterior_predictive": _dataset(self.predictive, "row", self.row_stride),
            "log_likelihood": _dataset(likelihood, "row", self.row_stride),
            "observed_data": xr.Dataset({"value": ("row", self.data["value"])} if len(self.data) else {}, rows),
            "constant_data": xr.Dataset(constants, rows),
        }
        return xr.DataTree.from_dict({name: group for name, group in groups.items() if group.data_vars})


def pooled(tree: xr.DataTree, group: str, name: str) -> np.ndarray | None:
    """A variable's draws (draws, ...) from all chains, or None if the run has no such variable."""
    if group not in tree.children or name not in tree[group].data_vars:
        return None
    values = tree[group].to_dataset()[name].to_numpy()
    return values.reshape(-1, *values.shape[2:])


def prior_band(tree: xr.DataTree, field: str) -> np.ndarray | None:
    """The prior's 2.5% and 97.5% quantiles (2, points) of a field."""
    names, coordinates = [_coordinate(field, f"prior_{edge}") for edge in ("q025", "q975")], tree["predictions"].coords
    return np.stack([coordinates[name].to_numpy() for name in names]) if names[0] in coordinates else None


def field_cells(tree: xr.DataTree, field: str) -> np.ndarray | None:
    cells = tree["predictions"].coords.get(_coordinate(field, "cells"))
    return None if cells is None else cells.to_numpy()


def scalar_draws(tree: xr.DataTree, names: Sequence[str]) -> dict[str, np.ndarray]:
    """The draws (chains, draws) of parameters, by their names in the summary."""
    variables = tree["posterior"].data_vars.items()
    found = scalars({str(one.attrs.get("long_name", name)): one.to_numpy() for name, one in variables})
    parts = {name: name.partition("[") for name in names}  # earlier runs have no `long_name`
    return {
        name: found[name if name in found else variable_name(base) + variable_name(mark + index)]
        for name, (base, mark, index) in parts.items()
    }
