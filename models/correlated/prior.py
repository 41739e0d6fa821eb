"""The fields' Gaussian prior, as a matrix from standard normal coefficients to values."""

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from zoo.errors import InputError
from zoo.fields.joint import JointExpansion, JointKernel
from zoo.fields.kernels import gram
from zoo.model import Draws

from .cards import CorrelatedSettings
from .samplers import block_root, complex_root

_LOST_VARIANCE = 1e-7
_MOST_NODES, _LARGEST_ARRAY = 4000, 50_000_000
POINTS = 101


def check_nodes(fields: int, nodes: int) -> None:
    if fields * nodes > _MOST_NODES:
        raise InputError(f"{fields} fields can have at most {_MOST_NODES // fields} nodes, not {nodes}.")


def check_rows(fields: int, nodes: int, rows: int) -> None:
    if rows > (most := _LARGEST_ARRAY // (fields**2 * nodes)):
        raise InputError(f"with these fields and nodes there can be {most} rows, not {rows}. Use fewer nodes.")


def per_field(settings: CorrelatedSettings, setting: str, names: Sequence[str]) -> np.ndarray:
    values = np.array(getattr(settings, setting), dtype=float)
    if values.ndim and len(values) != len(names):
        raise InputError(f"setting {setting} has {len(values)} values for the {len(names)} fields {', '.join(names)}.")
    return np.broadcast_to(values, len(names)).copy()


def given_correlation(settings: CorrelatedSettings, count: int) -> np.ndarray:
    """(count, count); the identity if it is to be inferred."""
    matrix, pairs = np.eye(count), np.triu_indices(count, 1)
    if settings.correlation == "infer":
        return matrix
    if isinstance(settings.correlation, tuple) and len(settings.correlation) != len(pairs[0]):
        raise InputError(
            f"setting correlation has {len(settings.correlation)} values, and {count} fields need {len(pairs[0])}."
        )
    matrix[pairs] = matrix.T[pairs] = settings.correlation
    if np.linalg.eigvalsh(matrix)[0] < -1e-12:
        raise InputError(f"setting correlation = {settings.correlation}: no {count} fields can have these at once.")
    return matrix


class JointPrior:
    """g_p(x) = Σ_k basis_k(p, x) ξ_k, with unit variance. The settings have their lengths filled in.

    The block and complex samplers give values at the nodes, which the expansion carries to any x. `saved` is what
    `state()` returned, so stored coefficients keep their meaning. Precise data ask for less variance to be `lost`.
    """

    def __init__(
        self,
        settings: CorrelatedSettings,
        names: Sequence[str],
        device: torch.device,
        saved: Draws | None = None,
        lost: float = 1.0,
    ) -> None:
        assert settings.length is not None
        lengths, count = per_field(settings, "correlation_length", names), len(names)
        if settings.correlation == "infer" and np.ptp(lengths):
            raise InputError("correlation=infer needs one correlation_length. copula-field infers one for each field.")
        if settings.expansion == "complex" and count != 2:
            raise InputError(f"expansion=complex is for two fields, not {count}. Use joint or block.")
        check_nodes(count, settings.nodes)
        correlation = torch.as_tensor(given_correlation(settings, count), device=device)
        self.kernel = JointKernel(settings.kernel, lengths.tolist(), correlation)
        saved = saved if saved and len(saved["nodes"]) == count * settings.nodes else None
        self._expansion = expansion = JointExpansion(
            self.kernel, settings.length, settings.nodes, min(lost, _LOST_VARIANCE), saved
        )
        if saved:
            self._mixing = saved["mixing"]
        else:
            self._mixing = expansion.values.sqrt().diag()
            if settings.expansion != "joint":
                sampler = block_root if settings.expansion == "block" else complex_root
                root = sampler(gram(self.kernel, expansion.nodes, expansion.nodes))
                self._mixing = expansion.vectors.T * expansion.weights @ root
        self.terms = self._mixing.shape[1]

    def basis(self, x: np.ndarray) -> Tensor:
        """(fields, len(x), terms)."""
        count = len(self.kernel.correlation)
        check_rows(count, len(self._expansion.nodes) // count, len(x))
        functions = self._expansion.eigenfunctions(self.kernel.inputs(x)).T
        return (functions @ self._mixing).unflatten(0, (-1, len(x)))

    def state(self) -> dict[str, Tensor]:
        return self._expansion.state() | {"mixing": self._mixing}
