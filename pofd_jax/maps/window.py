"""The beam as a map's pixels see it."""

import numpy as np

from pofd_jax.physics.beam import Beam


def noise_per_depth(beam: Beam, pixel: np.ndarray) -> float:
    """A pixel's rms over a point source's 1σ: the root of the beam's sum of squares over pixels."""
    reach = int(beam.radius / np.linalg.svd(pixel)[1].min()) + 1
    steps = np.mgrid[-reach : reach + 1, -reach : reach + 1]
    return float(np.linalg.norm(beam(*np.tensordot(pixel, steps, 1))))
