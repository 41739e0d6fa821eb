"""Which format a file has, by its content. Its name counts only where the content has no mark."""

import re
import zipfile
from pathlib import Path

from zoo.data.text import check_bytes, decoded
from zoo.errors import InputError

_MARKS = {
    rb"MATLAB \d\.\d MAT-file|\x89HDF": "MATLAB",
    rb"\x93NUMPY": "NumPy",
    rb"TDSm": "TDMS",
    rb"(RIFF|RIFX|RF64)....WAVE": "WAV",
}
_TABLE, _SOUND = "Save the table as CSV or xlsx", "Save it as WAV"
_FOREIGN = {
    rb"\xd0\xcf\x11\xe0": ("an old or encrypted Office file", _TABLE),
    rb"PAR1\x15": ("a Parquet file", _TABLE),
    rb"%PDF-": ("a PDF file", _TABLE),
    rb"\x80[\x02-\x05]": ("a Python pickle, which could run code", _TABLE),
    rb"\x1f\x8b|BZh\d1AY|\xfd7zXZ|7z\xbc\xaf": ("compressed", "Unpack it"),
    rb"TDSh": ("the index of a TDMS file", "Give the .tdms file itself"),
    rb"ID3[\x02-\x04]|fLaC|OggS|....ftyp": ("a compressed recording", _SOUND),
    rb"# Created by Octave": ("in Octave's own text format", "Save it with save -v7"),
}
_DATASET = r" {0,5}-1[ \t]*[\r\n]+ {0,5}(15|18|55|58b?|82|151|164|2[24]\d\d)\s"


def format_of(path: Path) -> str:
    """One of MATLAB, NumPy, TDMS, WAV, Excel, Universal, LabVIEW, GEF and text."""
    if not path.is_file():
        return "text"  # a pipe can be read only once, and reading says what else is wrong
    check_bytes(path)
    try:
        with path.open("rb") as stream:
            head = stream.read(4096)
    except OSError as error:
        raise InputError(f"{path}: cannot be read: {error.strerror}.") from None
    for mark, kind in _MARKS.items():
        if re.match(mark, head, re.DOTALL):
            return kind
    for mark, (what, advice) in _FOREIGN.items():
        if re.match(mark, head, re.DOTALL):
            raise InputError(f"{path}: cannot be read, as it is {what}. {advice}.")
    if head.startswith(b"PK\x03\x04"):
        return _archive(path)
    text, suffix = decoded(head), path.suffix.lower()
    if text.lstrip(' \r\n"').startswith("LabVIEW Measurement") or (suffix == ".lvm" and "X_Value" in text):
        return "LabVIEW"
    if re.match(r"\s*#\s*GEFID\s*=", text, re.IGNORECASE):
        return "GEF"
    named = suffix in (".uff", ".unv", ".uf") and re.search(r"(^|[\r\n]) {0,5}-1[ \t]*[\r\n]", text)
    if named or (re.search(rf"(^|[\r\n]){_DATASET}", text) and re.search(r"(^|[\r\n])    -1", text)):
        return "Universal"
    return "MATLAB" if suffix == ".mat" and b"\0" in head[:4] else "text"  # version 4 has no mark


def _archive(path: Path) -> str:
    try:
        with zipfile.ZipFile(path) as archive:
            names = archive.namelist()
            check_bytes(path, sum(one.file_size for one in archive.infolist()))
    except (zipfile.BadZipFile, NotImplementedError, UnicodeError):
        raise InputError(f"{path}: is a workbook or another zip archive that is damaged or cut short.") from None
    if any(re.fullmatch(r"xl/workbook\d*\.xml", name) for name in names):
        return "Excel"
    if names and all(name.endswith(".npy") for name in names):
        return "NumPy"
    raise InputError(f"{path}: is a zip archive, but no xlsx workbook or npz file. Unpack it, or save it as xlsx.")
