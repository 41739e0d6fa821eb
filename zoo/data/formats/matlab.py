"""MATLAB files: versions 4 to 7 through SciPy, and 7.3, like any other HDF5 file, through h5py."""

import math
import warnings
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np

from zoo.data.channels import Channels, from_variables
from zoo.data.text import check_bytes

Variables = Iterator[tuple[str, np.ndarray | None]]
_DEEPEST = 8


def read_matlab(path: Path) -> Channels:
    """The fields of a struct get dotted names, and the members of a cell array numbers."""
    import h5py

    if h5py.is_hdf5(path):
        with h5py.File(path, "r") as file:
            sizes: list[int] = []
            file.visititems(lambda _, one: sizes.append(getattr(one, "nbytes", 0)))
            check_bytes(path, sum(sizes))
            return from_variables(path, dict(_from_hdf5("", file, 0)))
    from scipy.io import loadmat, whosmat

    with path.open("rb") as stream, warnings.catch_warnings():
        warnings.simplefilter("ignore")  # about variables that it cannot read, which are reported as left out
        with suppress(TypeError):  # SciPy cannot list a file that holds a table or another object
            check_bytes(path, sum(8 * math.prod(shape) for _, shape, kind in whosmat(stream) if kind != "sparse"))
        stream.seek(0)
        loaded = loadmat(stream, simplify_cells=True)
    own = {name: one for name, one in loaded.items() if not name.startswith("__")}
    return from_variables(path, dict(_flattened("", own)))


def _flattened(name: str, value: Any) -> Variables:
    if isinstance(value, dict):
        for field, inner in value.items():
            yield from _flattened(f"{name}.{field}".lstrip("."), inner)
    elif isinstance(value, list) or (type(value) is np.ndarray and value.dtype == object):
        members = value if isinstance(value, list) else list(value.ravel())
        yield from _joined(name, [dict(_flattened("", member)) for member in members])
    elif type(value) is np.ndarray or np.isscalar(value):
        values = np.asarray(value)
        yield name, np.char.strip(values) if values.dtype.kind == "U" else values
    else:
        yield "a table or object" if name == "None" else name, None


def _joined(name: str, members: list[dict[str, np.ndarray | None]]) -> Variables:
    """Of a cell array or an array of structs. Single numbers or texts join to a vector."""
    for field in dict.fromkeys(field for member in members for field in member):
        values, full = [member.get(field) for member in members], f"{name}.{field}".strip(".")
        if len(single := [one.ravel() for one in values if one is not None and one.size == 1]) == len(values):
            yield full, np.concatenate(single)
        else:
            yield from ((f"{full} {count}", one) for count, one in enumerate(values, 1))


def _from_hdf5(name: str, node: Any, depth: int) -> Variables:
    """Links and data that lead to other files are not followed."""
    import h5py

    kind = node.attrs.get("MATLAB_class", "")
    kind = kind.decode() if isinstance(kind, bytes) else kind
    if depth > _DEEPEST or any(f"MATLAB_{mark}" in node.attrs for mark in ("sparse", "object_decode", "empty")):
        yield name, None
    elif isinstance(node, h5py.Group):
        for field in (field for field in node if not field.startswith("#")):
            inner = f"{name}.{field}".lstrip(".")
            own = isinstance(node.get(field, getlink=True), h5py.HardLink)
            yield from _from_hdf5(inner, node[field], depth + 1) if own else [(inner, None)]
    elif not isinstance(node, h5py.Dataset) or node.is_virtual or node.external:
        yield name, None
    elif h5py.check_ref_dtype(node.dtype):
        yield from _joined(name, [dict(_from_hdf5("", node.file[one], depth + 1)) for one in node[()].ravel()])
    elif h5py.check_string_dtype(node.dtype):
        yield name, np.asarray(node.asstr(errors="replace")[()], str)
    elif kind == "char":
        yield name, np.array(["".join(map(chr, row)).strip() for row in node[()].T])
    elif node.dtype.names == ("real", "imag"):
        yield name, (node["real"] + 1j * node["imag"]).T
    elif node.dtype.names:
        yield from ((f"{name}.{field}", node[field]) for field in node.dtype.names)
    else:
        yield name, np.asarray(node[()]).T if kind else np.asarray(node[()])  # MATLAB stores columns first
