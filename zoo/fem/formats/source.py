"""The bytes, lines and numbers of a mesh file and of those that it includes."""

import gzip
import math
import re
import zlib
from pathlib import Path
from typing import NamedTuple

from zoo.errors import InputError

MOST_BYTES = 500_000_000
_MOST_NESTED = 20
_MOST_IN_RANGE = 20_000_000
_BARE_EXPONENT = re.compile(r"(?<=[\d.])(?=[+-])")


class Line(NamedTuple):
    """Where something stands, for messages."""

    path: Path
    number: int

    def __str__(self) -> str:
        return f"{self.path}, line {self.number}"


def unsupported(where: Line | Path, what: str) -> InputError:
    return InputError(f"{where}: {what} is not supported, and leaving it out could change the result.")


def read_bytes(path: Path) -> bytes:
    """The content, unpacked if it is gzipped, and in UTF-8 without a byte order mark if it has one."""
    try:
        with path.open("rb") as file:
            packed = file.peek(2)[:2] == b"\x1f\x8b"
            content = (gzip.GzipFile(fileobj=file) if packed else file).read(MOST_BYTES + 1)
    except (EOFError, zlib.error, gzip.BadGzipFile):
        raise InputError(f"{path}: is a gzip file that is damaged or cut short.") from None
    except OSError as error:
        raise InputError(f"{path}: cannot be read: {error.strerror}.") from None
    if len(content) > MOST_BYTES:
        raise InputError(f"{path}: cannot be read: a mesh may have {MOST_BYTES // 10**6} MB at most.")
    if content[:2] in (b"\xff\xfe", b"\xfe\xff"):
        content = content.decode("utf-16", "replace").encode()
    if b"\n" not in content and b"\0" not in content:  # text whose lines end in a carriage return alone
        content = content.replace(b"\r", b"\n")
    return content.removeprefix(b"\xef\xbb\xbf")


def decode(content: bytes) -> str:
    try:
        return content.decode()
    except UnicodeDecodeError:
        return content.decode("cp1252", "replace")


def lines(content: bytes) -> list[str]:
    """Not `splitlines`, which also breaks at form feeds and the like, and so miscounts."""
    return decode(content).rstrip("\x1a\0").replace("\r\n", "\n").replace("\r", "\n").split("\n")


def included(name: str, where: Line, parents: tuple[Path, ...]) -> Path:
    """The file that a line includes. Programs look beside the main deck, `parents[0]`, or beside the line's file."""
    name = name.strip().replace("\\", "/")
    found = [path for folder in (parents[0].parent, where.path.parent) if (path := folder / name).is_file()]
    if not found:
        raise InputError(f"{where}: the included file {name!r} does not exist.")
    if len(parents) > _MOST_NESTED or any(found[0].samefile(parent) for parent in parents):
        raise InputError(f"{where}: {name!r} includes itself, or includes are nested too deeply.")
    return found[0]


def real(text: str, where: Line) -> float:
    """A number as Fortran reads it, so also 1.5D3 and 1.5+3. A blank is zero."""
    try:
        value = float(text)
    except ValueError:
        try:
            value = float(_BARE_EXPONENT.sub("E", text.strip().upper().replace("D", "E")) or 0)
        except ValueError:
            value = math.nan
    if not math.isfinite(value):
        raise InputError(f"{where}: {text.strip()[:40]!r} is not a number.")
    return value


def integer(text: str, where: Line) -> int:
    try:
        value = int(text)
    except ValueError:
        found = f"{text.strip()[:40]!r} is not a whole number" if text.strip() else "a whole number is missing"
        raise InputError(f"{where}: {found}.") from None
    if abs(value) >= 2**40:
        raise InputError(f"{where}: the number {value} is too large.")
    return value


def through(first: int, last: int, step: int, where: Line) -> range:
    if step < 1 or not 0 <= (last - first) // step < _MOST_IN_RANGE:
        raise InputError(f"{where}: the range from {first} to {last} in steps of {step} is empty or too long.")
    return range(first, last + 1, step)
