"""NumPy's .npy and .npz files. Arrays of Python objects are pickles, which could run code, and are never loaded."""

import zipfile
from pathlib import Path
from typing import IO

import numpy as np

from zoo.data.channels import Channels, from_variables


def _fields(name: str, values: np.ndarray | None) -> dict[str, np.ndarray | None]:
    if values is None or not values.dtype.names:
        return {name: values}
    return {f"{name}.{field}".lstrip("."): values[field] for field in values.dtype.names}


def read_numpy(path: Path) -> Channels:
    variables: dict[str, np.ndarray | None] = {}
    with path.open("rb") as stream:
        if stream.read(2) != b"PK":
            stream.seek(0)
            return from_variables(path, _fields("", _array(stream)))
    with zipfile.ZipFile(path) as archive:
        for name in archive.namelist():
            with archive.open(name) as member:
                variables |= _fields(name.removesuffix(".npy"), _array(member))
    return from_variables(path, variables)


def _array(stream: IO[bytes]) -> np.ndarray | None:
    try:
        return np.lib.format.read_array(stream, allow_pickle=False)
    except ValueError as error:
        if "allow_pickle" in str(error):
            return None
        raise
