"""Which errors mean that a point has no probability, and which that the run cannot go on."""

import re

import numpy as np
import torch

from zoo.errors import InputError, is_out_of_memory

# torch, SciPy and GPyTorch raise plain errors for much that is numerical.
_NUMERICAL = re.compile(
    r"linalg\.\w+: .*(could not be completed|failed|singular)|singular matrix|exactly singular|positive.definite"
    r"|converge|\bnans?\b|\binfs?\b|non-?finite|infinit|overflow|underflow|domain error|division by zero"
    r"|satisfy the constraint|within the support|different signs|arpack error",
    re.IGNORECASE,
)


def is_numerical(error: BaseException) -> bool:
    """What a solver or a distribution raises far out in the tails, where the density counts as zero."""
    if isinstance(error, InputError) or is_out_of_memory(error):
        return False
    if isinstance(error, ArithmeticError | torch.linalg.LinAlgError | np.linalg.LinAlgError):
        return True
    # A function that a library compiled with TorchScript quotes its source before the cause, with any word in it.
    cause = str(error).rpartition("\nRuntimeError: ")[2]
    return isinstance(error, RuntimeError | ValueError | AssertionError) and bool(_NUMERICAL.search(cause))
