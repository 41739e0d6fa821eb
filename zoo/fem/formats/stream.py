"""A stream of numbers that a file holds as text or in binary."""

import numpy as np


class Numbers:
    """`order` is the byte order of binary content, "<" or ">", or None for text. A fault raises ValueError."""

    def __init__(self, content: bytes, order: str | None) -> None:
        self._content, self._order, self._at = content, order, 0
        self._values = np.zeros(0) if order else np.array(content.split(), float)

    def take(self, kind: str, count: int) -> np.ndarray:
        """The next `count` numbers, which binary content holds as NumPy's `kind`, as float64 or int64."""
        if self._order:
            values = self.records(np.dtype(self._order + kind), count)
        else:
            values = self._values[self._at : self._at + count]
            self._at += count
            if len(values) != count:
                raise ValueError("it holds fewer numbers than it announces")
        if kind.startswith("f"):
            return values.astype(float)
        if not self._order and not ((values == np.round(values)) & (np.abs(values) < 2**53)).all():
            raise ValueError("a whole number is expected where there is none")
        return values.astype(np.int64)

    def one(self, kind: str) -> int:
        return int(self.take(kind, 1)[0])

    def records(self, dtype: np.dtype, count: int) -> np.ndarray:
        if not 0 <= count * dtype.itemsize <= len(self._content) - self._at:
            raise ValueError("it holds fewer numbers than it announces")
        values = np.frombuffer(self._content, dtype, count, self._at)
        self._at += values.nbytes
        return values

    def labelled(self, count: int, width: int) -> tuple[np.ndarray, np.ndarray]:
        """Rows of a 32-bit label and `width` doubles."""
        if self._order:
            rows = self.records(np.dtype([("label", self._order + "i4"), ("x", self._order + "f8", width)]), count)
            return rows["label"], rows["x"]
        rows = self.take("f8", count * (width + 1)).reshape(count, width + 1)
        return rows[:, 0].astype(np.int64), rows[:, 1:]

    def rest(self) -> np.ndarray:
        """All the whole numbers that are left, which have 32 bits in binary."""
        return self.take("i4", (len(self._content) - self._at) // 4 if self._order else len(self._values) - self._at)

    def require_end(self) -> None:
        if self._content[self._at :].strip() if self._order else self._at < len(self._values):
            raise ValueError("it holds more numbers than it announces")
