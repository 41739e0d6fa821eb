"""A table of a simulator's runs: its inputs, scaled, and which rows repeat another."""

import numpy as np
from scipy.spatial import KDTree

from zoo.data.schema import TEXT_COLUMNS
from zoo.data.table import Table
from zoo.errors import InputError

# In shares of the inputs' ranges and of the output's sd. Closer runs are one to the kernel, in float64.
_SAME_INPUTS, _SAME_OUTPUT = 1e-6, 1e-5


def _filled(rows: Table) -> list[str]:
    return [
        name for name in rows.frame if name not in (*TEXT_COLUMNS, "value", "sigma") and rows.frame[name].notna().any()
    ]


class Runs:
    """`names` are the inputs that vary, from `low` to `high`. `inputs` (rows, names) are scaled to [−½, ½].

    first: for each row, the first that has its inputs and its output, to rounding.
    """

    def __init__(self, data: Table) -> None:
        self.quantity = str(data["quantity"][0])
        data.refuse(data["quantity"] != self.quantity, "{quantity!r} is a second output. Emulate each on its own.")
        data.require_one_specimen()
        data.refuse(~np.isnan(data["sigma"]), "runs are taken as exact, so they have no sigma. Remove that column.")
        filled = sorted(_filled(data))
        given = dict(zip(filled, self._columns(data, filled).T, strict=True))
        self.names = [name for name in filled if np.ptp(given[name])]
        self.fixed = {name: values[0] for name, values in given.items() if name not in self.names}
        if not self.names:
            raise InputError("the runs have no input that varies. Give each input a numeric column of its own.")
        self.low, self.high = np.array([[given[name].min(), given[name].max()] for name in self.names]).T
        self.inputs, self.outputs = self.scaled(self._columns(data, self.names)), data["value"]
        self.mean, self.sd = self.outputs.mean(), self.outputs.std() or abs(self.outputs[0]) or 1.0
        self._tree = KDTree(self.inputs)
        self.first, self.conflicts = np.arange(len(data)), np.zeros(len(data), bool)
        for row, near in enumerate(map(np.array, self._tree.query_ball_point(self.inputs, _SAME_INPUTS))):
            agrees = np.abs(self.outputs[near] - self.outputs[row]) <= _SAME_OUTPUT * self.sd
            self.first[row], self.conflicts[row] = self.first[near[agrees].min()], not agrees.all()

    @staticmethod
    def _columns(rows: Table, names: list[str]) -> np.ndarray:
        values = rows.frame.reindex(columns=names).to_numpy(float)
        for name, column in zip(names, values.T, strict=True):
            rows.refuse(np.isnan(column), f"the input {_literal(name)} needs a number.")
        return values

    def scaled(self, values: np.ndarray) -> np.ndarray:
        return np.asarray((values - self.low) / (self.high - self.low) - 0.5)

    def read(self, rows: Table) -> np.ndarray:
        """The scaled inputs of rows to predict at."""
        for name in _filled(rows):
            if name in self.fixed:
                cause = f"every run has {_literal(name)} = {self.fixed[name]:g}, so nothing is known of other values."
                rows.refuse(~np.isnan(rows[name]) & (rows[name] != self.fixed[name]), cause)
            elif name not in self.names:
                raise InputError(f"{name!r} is not an input of these runs. They are: {', '.join(self.names)}.")
        return self.scaled(self._columns(rows, self.names))

    def known(self, points: np.ndarray) -> np.ndarray:
        """The output at each scaled point that is a run with no conflicting repeat, and NaN at the others."""
        distance, row = self._tree.query(points)
        return np.where((distance < 1e-13) & ~self.conflicts[row], self.outputs[row], np.nan)


def _literal(name: str) -> str:
    """A user's name in a message that is yet to be formatted."""
    return repr(name).replace("{", "{{").replace("}", "}}")
