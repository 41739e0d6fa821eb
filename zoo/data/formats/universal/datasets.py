"""The datasets of a Universal File, and the numbers in them.

pyuff is not used: it drops a dataset whose closing line is padded, and fails on forms that vendors write, such as D
exponents, numbers that touch, and complex normal modes.
"""

import codecs
import re
from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from zoo.data.text import read_bytes, read_text
from zoo.errors import InputError

_DELIMITER = re.compile(rb"(?m)^ {0,5}-1[ \t]*\r?(?:\n|\Z)")
_AFTER_BINARY = re.compile(rb"[\0\s]*?-1[ \t]*\r?(?:\n|\Z)")
_KIND = re.compile(rb" *(\d+)([bB]?)(?:[ \t]([^\n]*)|\r)?\n")
# Fields may touch, and Fortran leaves the E out of an exponent of three digits.
_NUMBER = re.compile(rb"([-+]?(?:\d+\.?\d*|\.\d+))(?:E([-+]?\d{1,3}?)(?=\d\.|\D|$)|([-+]\d{3})(?![\d.]))?")
_NAMES = {15: "nodes", 2411: "nodes", 164: "units", 151: "a header", 18: "coordinate systems", 82: "trace lines"}
_NAMES |= {2412: "elements", 2420: "coordinate systems", 55: "results at nodes", 2414: "results"}
_NAMES |= {56: "results on elements", 57: "results on elements"}


@dataclass(frozen=True, eq=False)
class Dataset:
    """The `count`-th of its file. A binary one has its `payload` after its `lines`, in the byte `order` < or >.

    `length` and `force` divide its numbers into SI units.
    """

    file: Path
    count: int
    kind: int
    lines: list[bytes]
    payload: bytes | None = None
    order: str = "<"
    length: float = 1.0
    force: float = 1.0
    has_units: bool = False

    @contextmanager
    def parsing(self) -> Iterator[None]:
        try:
            yield
        except InputError:
            raise
        except (ValueError, IndexError, OverflowError):
            cause = f"its dataset {self.count}, of type {self.kind}, is damaged or of a rare form."
            raise InputError(f"{self.file}: {cause}") from None

    def numbers(self, first: int, last: int | None = None) -> np.ndarray:
        """Those of the lines from `first` to before `last`, counted from 0."""
        text = b" ".join(self.lines[first:last]).upper().translate(bytes.maketrans(b"D,", b"E."))
        try:
            return np.array(text.split(), float)
        except ValueError:
            if _NUMBER.sub(b"", text).strip():
                raise
            return np.array(
                [digits + b"E" + (one or other or b"0") for digits, one, other in _NUMBER.findall(text)], float
            )

    def integers(self, line: int) -> list[int]:
        return [int(cell) for cell in self.lines[line].split()]


def _content(path: Path) -> bytes:
    content = read_bytes(path)
    if b"\0" in content[:4]:
        content = read_text(path).encode()
    content = content.removeprefix(codecs.BOM_UTF8).rstrip(b"\x1a\0 \t\r\n")
    return content if b"\n" in content[:200] else content.replace(b"\r", b"\n")


def _split(path: Path) -> Iterator[Dataset]:
    content, position, count = _content(path), 0, 0
    if not content.endswith(b"-1"):
        raise InputError(f"{path}: does not end with the line -1, so it is cut short or is no Universal File.")
    while opening := _DELIMITER.search(content, position):
        head = _KIND.match(content, opening.end())
        if not head or (count and content[position : opening.start()].strip()):
            raise InputError(f"{path}: near its dataset {max(count, 1)}, a closing line -1 is missing or one too many.")
        count += 1
        one = Dataset(path, count, int(head[1]), [])
        if head[2]:
            with one.parsing():
                one, position = _binary(one, content, head)
        elif closing := _DELIMITER.search(content, head.end()):
            one, position = replace(one, lines=content[head.end() : closing.start()].splitlines()), closing.end()
        else:
            raise InputError(f"{path}: its dataset {count} has no closing line -1, so the file is cut short.")
        yield one


def _binary(one: Dataset, content: bytes, head: re.Match[bytes]) -> tuple[Dataset, int]:
    """The dataset, and where the next begins. Some programs misstate the count of bytes."""
    order, form, lines, size = map(int, (head[3] or b"").split()[:4])
    if order not in (1, 2) or form != 2:
        raise ValueError("not IEEE 754")
    start = head.end()
    for _ in range(lines):
        start = content.index(b"\n", start) + 1
    if not (closing := _AFTER_BINARY.match(content, start + size)):
        size = content.index(b"    -1", start) - start
        if not (closing := _AFTER_BINARY.match(content, start + size)):
            raise ValueError("no closing line")
    text = content[head.end() : start].splitlines()
    return replace(one, lines=text, payload=content[start : start + size], order="<>"[order - 1]), closing.end()


def read_datasets(path: Path) -> list[Dataset]:
    """Each with the units that its file states in dataset 164."""
    datasets, stated = list(_split(path)), set()
    for one in (one for one in datasets if one.kind == 164):
        with one.parsing():
            length, force, *_ = one.numbers(1, 2).tolist()
            stated.add((length, force))
    if len(stated) > 1:
        raise InputError(f"{path}: states two systems of units (dataset 164). Give its parts as files of their own.")
    if not stated and any(one.kind == 156 for one in datasets):
        raise InputError(f"{path}: states its units in the obsolete dataset 156. Export it with dataset 164.")
    length, force = next(iter(stated), (1.0, 1.0))
    if not (0 < length < np.inf and 0 < force < np.inf):
        raise InputError(f"{path}: the factors of its units (dataset 164) are not positive.")
    return [replace(one, length=length, force=force, has_units=bool(stated)) for one in datasets]


def contents(datasets: list[Dataset], meanings: dict[Dataset, str]) -> str:
    """As in "3 × dataset 55 (mode)". `meanings` are closer than a dataset's type alone tells."""
    pairs = Counter((one.kind, meanings.get(one) or _NAMES.get(one.kind)) for one in datasets)
    names = (f"{count} × dataset {kind}" + f" ({name})" * bool(name) for (kind, name), count in pairs.items())
    return ", ".join(names) or "no dataset"
