"""Functions that compute their own derivatives, so that autograd keeps none of their large arrays."""

from collections.abc import Callable
from functools import partial
from typing import Any

import torch
from torch import Tensor

Evaluate = Callable[..., tuple[Tensor, ...]]
"""(*inputs, derivatives: bool) → the value, and if asked for its derivative by each input, shaped as that input."""


def with_derivatives(evaluate: Evaluate, *inputs: Tensor) -> Tensor:
    """The value of `evaluate`, differentiable once. It is a scalar, or elementwise in inputs of one shape.

    Derivatives are computed only if an input needs them, which a generated rule for `vmap` could not tell.
    """
    wanted = torch.is_grad_enabled() and any(one.requires_grad for one in inputs)
    return _Known.apply(evaluate, wanted, *inputs)[0]


class _Known(torch.autograd.Function):
    @staticmethod
    def forward(evaluate: Evaluate, wanted: bool, *inputs: Tensor) -> tuple[Tensor, ...]:
        return evaluate(*inputs, derivatives=wanted)

    @staticmethod
    def setup_context(context: Any, inputs: Any, output: tuple[Tensor, ...]) -> None:
        context.mark_non_differentiable(*output[1:])
        context.save_for_backward(*output[1:])

    @staticmethod
    def backward(context: Any, *gradients: Tensor) -> tuple[Tensor | None, ...]:
        outer = gradients[0]
        inner = [one * outer.reshape(outer.shape + (1,) * (one.dim() - outer.dim())) for one in context.saved_tensors]
        return None, None, *inner

    @staticmethod
    def vmap(info: Any, axes: tuple, evaluate: Evaluate, _: bool, *inputs: Tensor) -> tuple[tuple, tuple]:
        def batched(*batch: Tensor, derivatives: bool) -> tuple[Tensor, ...]:
            return torch.vmap(partial(evaluate, derivatives=derivatives))(*batch)

        aligned = [
            one.expand(info.batch_size, *one.shape) if axis is None else one.movedim(axis, 0)
            for one, axis in zip(inputs, axes[2:], strict=True)
        ]
        return (with_derivatives(batched, *aligned),), (0,)
