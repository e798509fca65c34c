"""Random generators that use all of a seed."""

import numpy as np
import torch

from risbf_torch.support.arguments import whole

SEEDS = 2**32
"""How many seeds torch's generator on a CPU tells apart. It drops the higher bits."""


def seeded(seed: int, device: torch.device | str = "cpu") -> torch.Generator:
    """Return a generator of its own for this seed. A seed too large for torch is hashed."""
    if whole("seed", seed, 0) >= SEEDS:
        seed = np.random.SeedSequence(seed).generate_state(1)[0]
    return torch.Generator(device).manual_seed(int(seed))
