"""A Nastran deck as its case control and its cards of bulk data, in small, large or free field."""

import re
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

from zoo.errors import InputError

from ..source import Line, included, integer, lines, read_bytes, real, through, unsupported

_BULK = re.compile(r"\s*BEGIN\s+BULK\s*$")
_INCLUDE = re.compile(r"\s*INCLUDE\b", re.IGNORECASE)

Row = tuple[str, Line]


def words(text: str) -> list[str]:
    return text.split()


@dataclass(slots=True)
class Card:
    """`fields` are those after the name, eight for each line of small field, without the continuation marks."""

    name: str
    fields: list[str]
    where: Line

    def text(self, index: int) -> str:
        return self.fields[index] if index < len(self.fields) else ""

    def integer(self, index: int, default: int | None = None) -> int:
        text = self.text(index)
        return default if default is not None and not text else integer(text, self.where)

    def real(self, index: int, default: float = 0.0) -> float:
        return real(text, self.where) if (text := self.text(index)) else default

    def reals(self, first: int, count: int) -> list[float]:
        return [self.real(index) for index in range(first, first + count)]

    def listed(self, first: int) -> list[int]:
        """The numbers from a field on, with their ranges "a THRU b"."""
        numbers: list[int] = []
        fields = iter(filter(None, self.fields[first:]))
        for text in fields:
            if text == "THRU" and numbers:
                numbers += through(numbers.pop(), integer(next(fields, ""), self.where), 1, self.where)
            else:
                numbers.append(integer(text, self.where))
        return numbers

    def directions(self, index: int) -> list[int]:
        if not set(digits := self.text(index).strip("0")) <= set("123456"):
            raise InputError(f"{self.where}: the components {digits!r} of {self.name} need to be digits from 1 to 6.")
        return [int(digit) - 1 for digit in digits]

    def refusal(self, what: str) -> InputError:
        return unsupported(self.where, f"{what} ({self.name} {self.text(0)})")


def read_cards(path: Path, content: bytes) -> tuple[list[Row], list[Card]]:
    """The lines of the case control, and the cards."""
    rows = list(_rows(content, (path,)))
    begin = next((index for index, (line, _) in enumerate(rows) if line.lstrip().startswith("BEGIN")), -1)
    if begin >= 0 and not _BULK.match(rows[begin][0]):
        raise unsupported(rows[begin][1], rows[begin][0].strip()[:40])
    control = rows[: max(begin, 0)]
    executive = next((index for index, (line, _) in enumerate(control) if line.strip() == "CEND"), -1)
    end = next((index for index, (line, _) in enumerate(rows) if line.lstrip().startswith("ENDDATA")), None)
    if begin >= 0 and end is None:
        raise InputError(f"{path}: has BEGIN BULK but no ENDDATA. Is the file cut short?")
    return control[executive + 1 :], _cards(rows[begin + 1 : end])


def merged(path: Path, content: bytes) -> bytes:
    """The deck with its included files in their places, and without comments."""
    return "".join(f"{line}\n" for line, _ in _rows(content, (path,))).encode()


def _rows(content: bytes, parents: tuple[Path, ...]) -> Iterator[Row]:
    numbered = enumerate(lines(content), 1)
    for number, line in numbered:
        where = Line(parents[-1], number)
        if include := _INCLUDE.match(line):
            name = line[include.end() :].strip()
            while name[:1] in ("'", '"') and name.count(name[0]) < 2 and (following := next(numbered, None)):
                name += following[1].strip()
            name = name[1:].partition(name[0])[0] if name[:1] in ("'", '"') else name.partition("$")[0]
            path = included(name, where, parents)
            yield from _rows(read_bytes(path), (*parents, path))
        elif (line := line.partition("$")[0].rstrip()) and not line.startswith(("#", "//")):
            yield line.upper(), where


def _cards(rows: list[Row]) -> list[Card]:
    cards: list[Card] = []
    mark = ""
    for line, where in rows:
        if "," in line:
            head, *fields = (one.strip() for one in line.split(","))
            count = 4 if "*" in head else 8
            tail = fields.pop() if len(fields) == count + 1 and fields[-1][:1] in ("", "+", "*") else ""
            if len(fields) == count + 1 and fields[-1][0].isalpha() and fields[-1] != "THRU":
                tail = fields.pop()
            fields += [""] * (-len(fields) % count if fields else count)
        else:
            line = line.expandtabs(8)
            head, tail = line[:8].strip(), line[72:80].strip()
            width = 16 if "*" in head else 8
            fields = [line[start : start + width].strip() for start in range(8, 72, width)]
        if head.startswith("="):
            raise unsupported(where, "a replicated card (=)")
        if head and head[0] not in "+*" and head != mark:
            cards.append(Card(head.rstrip("* "), fields, where))
        elif not cards or ((own := head.lstrip("+*")) and (parent := mark.lstrip("+*")) and own != parent):
            raise InputError(f"{where}: this continuation line does not follow its card.")
        else:
            cards[-1].fields += [""] * (-len(cards[-1].fields) % (8 if "*" not in head else 4)) + fields
        mark = tail
    return cards
