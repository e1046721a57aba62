"""The global random generators of Python and NumPy, and those of torch once it has been imported."""

import random
import sys
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager

import numpy as np


@contextmanager
def random_state_kept(seed: int | None = None) -> Iterator[None]:
    """Put the generators back afterwards. With a `seed`, they start from it in the meantime."""
    with ExitStack() as stack:
        stack.callback(random.setstate, random.getstate())
        stack.callback(np.random.set_state, np.random.get_state())  # noqa: NPY002
        generators = []
        if torch := sys.modules.get("torch"):
            generators = [torch.default_generator, *torch.cuda.default_generators]
        for generator in generators:
            stack.callback(generator.set_state, generator.get_state())
        if seed is not None:
            word = int(np.random.SeedSequence(seed).generate_state(1)[0])
            random.seed(word)
            np.random.seed(word)  # noqa: NPY002
            for generator in generators:
                generator.manual_seed(word)
        yield
