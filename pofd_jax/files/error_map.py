"""From a pipeline's error map to the true noise of each pixel."""

import numpy as np


def true_noise(
    error: np.ndarray, data: np.ndarray, coverage: np.ndarray | None, beam_width: float
) -> list[str]:
    """Replace `error`, in place, by the noise that it estimates, and return notes."""
    return []
