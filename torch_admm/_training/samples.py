"""Sharp photographs, for the demo and for training."""

import numpy as np
import torch
from torch import Tensor

# They ship inside scikit-image, and are in the public domain or under CC0.
PHOTOGRAPHS = ("astronaut", "coffee", "chelsea", "rocket", "coins", "text", "brick")


def photograph(name: str) -> Tensor:
    """Load a sample photograph, as (C, H, W) in [0, 1]."""
    from skimage import data

    return torch.from_numpy(np.atleast_3d(getattr(data, name)()) / np.float32(255)).permute(2, 0, 1)
