"""The caller's global state, which libraries and users' scripts change and zoo gives back. It imports no library."""

import random
import sys
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager


@contextmanager
def preserved() -> Iterator[None]:
    """Restores the generators and switches of the libraries that are loaded now. Importing Pyro changes torch's."""
    with ExitStack() as stack:
        stack.callback(random.setstate, random.getstate())
        if numpy := sys.modules.get("numpy"):
            stack.callback(numpy.random.set_state, numpy.random.get_state(legacy=False))
        if torch := sys.modules.get("torch"):
            base = torch.distributions.Distribution
            stack.callback(base.set_default_validate_args, base._validate_args)
            stack.callback(torch.set_default_dtype, torch.get_default_dtype())
            stack.callback(torch.set_rng_state, torch.get_rng_state())
        yield
