"""Reading matrices: MATLAB, NumPy and Matrix Market files, and the text exports of CalculiX and Abaqus."""

import io
import re
import warnings
import zipfile
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np
import scipy.io
from scipy.sparse import coo_array, csc_array, csr_array, issparse

from zoo.data.text import check_bytes
from zoo.errors import InputError

MOST_UNKNOWNS = 500_000
_SUFFIXES = (".mat", ".npz", ".npy", ".mtx", ".mm", ".sti", ".mas", ".dof")
_SPARSE_FIELDS = ("data", "indices", "indptr", "shape")


@dataclass
class Variables:
    """Square `matrices` and `vectors` by name. `labels` (rows, 2) are each row's node and direction, if known."""

    matrices: dict[str, csr_array] = field(default_factory=dict)
    vectors: dict[str, np.ndarray] = field(default_factory=dict)
    labels: np.ndarray | None = None
    # Abaqus lists entries by node and direction, so their rows are known only once all files are read.
    by_label: dict[str, np.ndarray] = field(default_factory=dict)
    # A list of entries does not say how many empty rows follow.
    open_ended: list[str] = field(default_factory=list)

    def add(self, name: str, value: object) -> None:
        if name in self.matrices:
            raise ValueError(f"there are two matrices named {name}")
        if issparse(value):
            self.matrices[name] = csr_array(value)
        elif isinstance(value, Mapping):
            for key, inner in value.items():
                self.add(f"{name}.{key}", inner)
        elif isinstance(value, np.ndarray) and value.dtype == object:
            for number, inner in enumerate(value.ravel(), 1):
                self.add(f"{name}_{number}", inner)
        elif isinstance(value, np.ndarray) and value.dtype.kind in "iufc" and value.size:
            if value.size > 1 and value.squeeze().ndim == 2:
                self.matrices[name] = csr_array(value.squeeze())
            elif value.squeeze().ndim < 2:
                self.vectors[name] = value.ravel()

    def label(self, labels: np.ndarray) -> None:
        if self.labels is not None and not np.array_equal(self.labels, labels):
            raise ValueError("it numbers its rows otherwise than another export. Export all with the same supports")
        self.labels = labels


def _members(path: Path) -> list[Path]:
    """A folder's matrices, a CalculiX job's three files, or the file itself."""
    if path.is_dir():
        return sorted(one for one in path.iterdir() if one.suffix.lower() in _SUFFIXES)
    if path.suffix.lower() in _SUFFIXES[-3:] and path.is_file() and not zipfile.is_zipfile(path):
        return [one for one in _members(path.parent) if one.stem == path.stem and one.suffix.lower() in _SUFFIXES[-3:]]
    return [path]


def packed(path: Path) -> bytes:
    """The file's content, or a zip archive of the files that it stands for."""
    try:
        for member in (members := _members(path)):
            check_bytes(member)
        if members == [path]:
            return path.read_bytes()
        with zipfile.ZipFile(stream := io.BytesIO(), "w", zipfile.ZIP_DEFLATED, compresslevel=1) as archive:
            for member in members:
                archive.writestr(zipfile.ZipInfo(member.name), member.read_bytes(), zipfile.ZIP_DEFLATED, 1)
        return stream.getvalue()
    except OSError as error:
        raise InputError(f"{path}: cannot be read: {error.strerror}.") from None


def _matlab(content: bytes) -> Iterator[tuple[str, object]]:
    import h5py

    if not content.startswith((b"MATLAB 7.3", b"\x89HDF")):
        loaded = scipy.io.loadmat(io.BytesIO(content), simplify_cells=True)
        yield from (
            (name, np.asarray(one) if np.isscalar(one) else one) for name, one in loaded.items() if name[:2] != "__"
        )
        return
    with h5py.File(io.BytesIO(content), "r") as file:
        for name in file:
            if not isinstance(file.get(name, getlink=True), h5py.HardLink):
                continue
            if "MATLAB_sparse" in (node := file[name]).attrs:
                parts = [node[key][()] if key in node else np.zeros(0, int) for key in ("data", "ir", "jc")]
                yield name, csc_array(tuple(parts), (int(node.attrs["MATLAB_sparse"]), len(parts[2]) - 1))
            elif isinstance(node, h5py.Dataset) and node.dtype.kind in "iuf" and not (node.is_virtual or node.external):
                yield name, np.asarray(node[()]).T


def _numpy(name: str, content: bytes) -> Iterator[tuple[str, object]]:
    """A sparse matrix NAME is the arrays NAME_data, NAME_indices, NAME_indptr and NAME_shape, or a file of save_npz."""
    try:
        loaded = np.load(io.BytesIO(content), allow_pickle=False)
        arrays = {name: loaded} if isinstance(loaded, np.ndarray) else dict(loaded)
    except ValueError as error:
        if "pickle" not in str(error):
            raise
        raise ValueError(
            "it holds pickled objects, which could run code. Save sparse matrices with scipy.io.savemat"
        ) from None
    if "format" in arrays and "shape" in arrays:
        yield name, scipy.sparse.load_npz(io.BytesIO(content))
        return
    for stem in [key[:-6] for key in arrays if key.endswith(("_indptr", ".indptr"))]:
        *parts, shape = (arrays.pop(stem + key) for key in _SPARSE_FIELDS)
        yield stem[:-1], csr_array(tuple(parts), tuple(shape))
    yield from arrays.items()


def _entries(rows: np.ndarray, columns: np.ndarray, values: np.ndarray, size: int) -> csr_array:
    if size > MOST_UNKNOWNS:
        raise ValueError(f"it has {size:,} rows, and the limit is {MOST_UNKNOWNS:,}")
    return csr_array(coo_array((values, (rows.astype(int), columns.astype(int))), (size, size)))


def _text(name: str, content: bytes, found: Variables) -> None:
    if name.lower().endswith(".dof"):
        return found.label(np.array(content.replace(b".", b" ").split(), int).reshape(-1, 2))
    lines = re.sub(rb"(?m)^[*%#].*$", b"", content).replace(b",", b" ").replace(b"D", b"E")
    table = np.loadtxt(io.BytesIO(lines), ndmin=2)
    if table.shape[1] == 5:
        found.by_label[name] = table
    elif table.shape[1] == 3 and not (table[:, :2] % 1).any() and table[:, :2].min() >= 1:
        found.add(name, _entries(table[:, 0] - 1, table[:, 1] - 1, table[:, 2], int(table[:, :2].max())))
        found.open_ended.append(name)
    else:
        found.add(name, table)
    return None


def _read(name: str, content: bytes, found: Variables) -> None:
    """CalculiX's files keep their suffix in their name, as a job's three share the rest."""
    stem = name if name.lower().endswith(_SUFFIXES[-3:]) else Path(name).stem
    if content.startswith(b"PK"):
        with zipfile.ZipFile(io.BytesIO(content)) as archive:
            check_bytes(Path(name), sum(one.file_size for one in archive.infolist()))
            if not all(one.endswith(".npy") for one in archive.namelist()):
                for member in (one for one in archive.namelist() if one.lower().endswith(_SUFFIXES)):
                    if not Path(member).name.startswith("."):
                        _read(Path(member).name, archive.read(member), found)
                return
    if content.startswith((b"PK", b"\x93NUMPY")):
        variables = _numpy(stem, content)
    elif content.startswith((b"MATLAB", b"\x89HDF")) or b"\0" in content[:4]:
        variables = _matlab(content)
    elif content.lstrip().lower().startswith(b"%%matrixmarket"):
        variables = iter([(stem, scipy.io.mmread(io.BytesIO(content)))])
    else:
        return _text(stem, content, found)
    for key, value in variables:
        found.add(key, value)


def read_matrices(path: Path) -> Variables:
    found = Variables()
    for member in _members(path):
        content = packed(member) if _members(member) == [member] else member.read_bytes()
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore")  # about variables that are no matrices, and about empty files
                _read(member.name, content, found)
        except InputError:
            raise
        except Exception as error:  # each library fails in many ways on a damaged file
            raise InputError(f"{member}: cannot be read as matrices: {str(error).partition(';')[0]}.") from None
    if found.by_label:
        labels = np.unique(np.vstack([table[:, :4].reshape(-1, 2) for table in found.by_label.values()]), axis=0)
        found.labels, keys = labels.astype(int), labels @ [100, 1]
        for name, table in found.by_label.items():
            rows, columns = (np.searchsorted(keys, table[:, pair] @ [100, 1]) for pair in ([0, 1], [2, 3]))
            found.add(name, _entries(rows, columns, table[:, 4], len(keys)))
    if not found.matrices:
        raise InputError(f"{path}: holds no matrix.")
    size = max(one.shape[0] for one in found.matrices.values())
    for name in found.open_ended:
        found.matrices[name].resize((size, size))
    return found
