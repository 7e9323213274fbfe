"""The true values of a planned survey's counts, and the errors forecast for them."""

from dataclasses import dataclass

import numpy as np

from pofd_jax.results.summary import Summary

LOOSE = 0.3
"""An error (dex) beyond which the posterior is far from Gaussian."""


@dataclass(frozen=True, eq=False)
class Outlook:
    """Vectors hold log10 dN/dS at each of `nodes` (Jy), and then the parameters in `names`.

    Attributes:
        maps, priors: As summary.json lists them.
        notes: Warnings about the maps.
    """

    nodes: np.ndarray
    names: list[str]
    truth: np.ndarray
    covariance: np.ndarray
    maps: list[Summary]
    priors: list[Summary]
    notes: list[str]

    @property
    def sigma(self) -> np.ndarray:
        return np.sqrt(np.diag(self.covariance))
