"""A model's posterior density, in the forms that algorithms evaluate it in."""

import copy
import math
import re
from collections.abc import Callable, Mapping, Sequence
from functools import cached_property, partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

from zoo.errors import cause_of, is_out_of_memory
from zoo.findings import Finding
from zoo.memory import require_memory
from zoo.model import Model
from zoo.posterior.failures import is_numerical
from zoo.posterior.native.recorder import Native
from zoo.posterior.program import FlatProgram
from zoo.posterior.tracing import Function, agree, reason_for, reproduces, trace
from zoo.posterior.transport import Coordinates

_CHUNK, _CHUNK_NUMBERS = 512, 2_000_000
_PROBES = 12
# How many copies of a draw's numbers a run holds at once, and what a model needs beside them to derive its results.
# Together they give the 4 kB a draw that `beam-static` takes.
_COPIES, _OVERHEAD = 6, 400


class Pointwise:
    """The log density, and perhaps its gradient, at one NumPy vector: what a chain calls."""

    def __init__(self, function: Function, traced: bool, device: torch.device) -> None:
        self._function, self.traced, self._device = function, traced, device

    def __call__(self, point: np.ndarray) -> tuple[float, np.ndarray]:
        try:
            value, *gradient = self._arrays(point)
        except Exception as error:
            if not is_numerical(error):
                raise
            return -math.inf, np.zeros_like(point)
        number = float(value)
        return number if number < math.inf else -math.inf, gradient[0] if gradient else point[:0]

    def _arrays(self, point: np.ndarray) -> list[np.ndarray]:
        if isinstance(self._function, Native):
            return self._function.arrays(point)
        return [one.cpu().numpy() for one in self._function(torch.from_numpy(point).to(self._device))]


def with_gradient(function: Callable[[Tensor], Tensor]) -> Function:
    """z ↦ (f(z), ∇ Σ f(z))."""

    def both(z: Tensor) -> tuple[Tensor, Tensor]:
        with torch.enable_grad():
            z = z.detach().requires_grad_()
            value = function(z)
            return value.detach(), torch.autograd.grad(value.sum() if value.dim() else value, z)[0]

    return both


def _with_differences(function: Function, steps: Tensor) -> Function:
    """As `with_gradient`, by central differences, for a program that autograd cannot pass through."""

    def both(z: Tensor) -> tuple[Tensor, Tensor]:
        rises = torch.stack([function(z + step)[0] - function(z - step)[0] for step in steps.diag()])
        return function(z)[0], rises / (2 * steps)

    return both


class Density:
    """log p(z, data) on the flat vector z of a model's program.

    `centre` and `scale` (dim,) are the prior's median and robust sd; `typical` are draws from it.
    `fallbacks` say, for the summary, where a slower way had to be taken.
    """

    def __init__(self, model: Model) -> None:
        self.model, self.device = model, model.device
        self.program = FlatProgram(model)
        self.dim = self.program.dim
        self.typical = self.program.sample_prior(200)
        low, self.centre, high = self.typical.sort(0).values[[32, 100, 167]]
        self.scale = (high - low) / 2
        self.fallbacks: dict[str, str] = {}
        self._chunk = max(1, min(_CHUNK, _CHUNK_NUMBERS // max(model.workspace, 1)))
        self._traced: list[tuple[Function, Function, Callable[[Tensor], Tensor]]] = []

    @cached_property
    def batchable(self) -> bool:
        """Whether many z can go through the program at once."""
        some = self.typical[:3]
        reason = "a batch gives other values than its single draws"
        try:
            if agree([torch.vmap(self.program.terms)(some)], [torch.stack([self.program.terms(z) for z in some])]):
                return True
        except Exception as error:  # a branch on a value, NumPy inside, an operation without a batch rule
            reason = reason_for(error)
        self.fallbacks["batching"] = f"The model cannot be batched ({reason}), so its draws went one by one, slowly."
        return False

    @cached_property
    def gradient_fault(self) -> str:
        """Why autograd cannot give the gradient, or "" if it can. One NaN far out in the prior's tails is no fault."""
        lost = 0
        for z in (self.centre + self.typical[:_PROBES]) / 2:
            try:
                value, gradient = with_gradient(self.program.log_density)(z)
            except Exception as error:
                if "requires grad" in str(error):
                    return "the gradient cannot pass through the model's call into NumPy"
                if re.search("derivative for .* is not implemented", str(error)):
                    return f"torch has no gradient for one of the model's operations ({cause_of(error)})"
                if not is_numerical(error):
                    raise
            else:
                lost += bool(value.isfinite() & ~gradient.isfinite().all())
        if lost > 1:
            return (
                "the model's gradient is NaN where its density is finite, as for eigenvectors of repeated eigenvalues"
            )
        return ""

    @property
    def differentiable(self) -> bool:
        return not self.gradient_fault

    def require_room(self, draws: int, setting: str, more: int = 0) -> None:
        """Refuse this many `draws`, which `setting` asks for, unless they fit with `more` numbers for each."""
        size = self.dim + sum(one.numel() for one in self.program.values(self.centre).values()) + more
        require_memory(draws * (_COPIES * size + _OVERHEAD), setting, "Lower it.")

    def traced(self, function: Function, points: Sequence[Tensor], *, checked: bool = False) -> Function | None:
        """`trace`, with any slower way among the `fallbacks`."""

        def slower(text: str) -> None:
            self.fallbacks.setdefault("tracing", text)

        return trace(function, points, slower, checked=checked)

    def each(self, function: Callable[[Tensor], Tensor], z: Tensor) -> Tensor:
        """`function` of each row of z (n, dim): as one batch if the program allows. NaN where it fails numerically."""
        while self.batchable:
            try:
                return torch.vmap(function, chunk_size=self._chunk if len(z) > self._chunk else None)(z)
            except Exception as error:
                if not is_out_of_memory(error):  # the single rows tell whether it was numerical
                    text = f"Some batches failed ({cause_of(error)}), so their draws went one by one, slowly."
                    self.fallbacks.setdefault("batching", text)
                    break
                if (size := min(self._chunk, len(z))) == 1:
                    raise
                self._chunk = size // 2
                self.fallbacks["memory"] = f"Memory ran short, so batches were cut to {self._chunk} draws."
        rows: list[Tensor | None] = []
        for one in z:
            try:
                rows.append(function(one))
            except Exception as error:
                if not is_numerical(error):
                    raise
                rows.append(None)
        intact = next((row for row in rows if row is not None), None)
        failed = torch.full_like(function(self.centre) if intact is None else intact, math.nan)
        return torch.stack([failed + 0 * one.sum() if row is None else row for row, one in zip(rows, z, strict=True)])

    def terms(self, z: Tensor) -> Tensor:
        """`FlatProgram.terms` (n, 2 + terms) of each row, with −∞ for NaN."""
        return self.each(self.program.terms, z).nan_to_num(-math.inf, -math.inf, -math.inf)

    def log_density(self, z: Tensor) -> Tensor:
        """(n, dim) → (n,), differentiable."""
        return self.each(self.program.log_density, z).nan_to_num(-math.inf, -math.inf, -math.inf)

    def values(self, z: Tensor) -> dict[str, Tensor]:
        """Latent and deterministic sites (n, ...) of each row."""
        return self._each_site(self.program.values, z, list(z))

    def flatten(self, draws: Mapping[str, Tensor]) -> Tensor:
        """The inverse of `values`."""
        latent = {name: draws[name] for name in self.program.names}
        rows = (dict(zip(latent, row, strict=True)) for row in zip(*latent.values(), strict=True))
        return self._each_site(lambda values: {"z": self.program.flatten(values)}, latent, rows)["z"]

    def _each_site(self, function: Callable[[Any], dict[str, Tensor]], batch: Any, rows: Any) -> dict[str, Tensor]:
        if self.batchable:
            return dict(torch.vmap(function, chunk_size=8 * _CHUNK)(batch))
        each = [function(row) for row in rows]
        return {name: torch.stack([one[name] for one in each]) for name in each[0]}

    def pointwise(
        self, transport: Coordinates | None = None, *, gradient: bool = True, jacobian: bool = True, traced: bool = True
    ) -> Pointwise:
        """The density of z, or of u where z = transport(u); `traced` if that is valid, which pays after many calls."""
        program = self.program

        def of_z(z: Tensor) -> Tensor:
            return program.log_density(z) if jacobian else program.terms(z)[1:].sum()

        log_density = of_z if transport is None else partial(transport.pull_back, of_z)
        automatic = gradient and self.differentiable
        eager = with_gradient(log_density) if automatic else lambda point: (log_density(point).detach(),)
        standard = ((self.typical[:8] - self.centre) / self.scale).clamp(-3, 3)
        points = list(self.typical[:8] if transport is None else standard)
        fast = self.traced(eager, points, checked=True) if traced else None
        if fast is not None:
            self._traced.append((fast, eager, (lambda z: z) if transport is None else transport.inverse))
        function = fast or eager
        if gradient and not automatic:
            self.fallbacks["gradient"] = (
                f"Gradients came from finite differences, slowly, because {self.gradient_fault}."
            )
            steps = 1e-6 * (self.scale if transport is None else torch.ones_like(self.scale))
            function = _with_differences(function, steps)
        return Pointwise(function, fast is not None, self.device)

    @cached_property
    def at(self) -> Pointwise:
        """The density of z and its gradient."""
        return self.pointwise()

    def untraced(self) -> "Density":
        """A copy that can be sent to another process."""
        bare = copy.copy(self)
        vars(bare).pop("at", None)
        bare._traced = []
        return bare

    def check_traces(self, z: Tensor) -> list[Finding]:
        """Compare every traced graph with the program again, where the posterior turned out to be."""
        for fast, eager, place in self._traced:
            for point in place(z):
                if not reproduces(fast, eager, point, 1):
                    text = (
                        "The traced model differs from the program on the posterior. Replace any NumPy call "
                        "or branch on a latent value with torch operations such as torch.where."
                    )
                    return [Finding("Tracing", "failed", text)]
        return []
