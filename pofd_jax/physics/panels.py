"""Panels in ln S that end at the nodes: on each, the counts are as smooth as a polynomial."""

from collections.abc import Sequence
from itertools import pairwise

import numpy as np


def panel_edges(nodes: Sequence[float], width: float) -> np.ndarray:
    """Edges in ln(S / Jy), no further apart than `width`, with one at every node."""
    knots = np.log(nodes)
    pieces = [
        np.linspace(low, high, int(np.ceil((high - low) / width - 1e-9)) + 1)[1:]
        for low, high in pairwise(knots)
    ]
    return np.concatenate([knots[:1], *pieces])


def gauss_points(order: int) -> tuple[np.ndarray, np.ndarray]:
    """Gauss-Legendre points and weights on [0, 1]."""
    points, weights = np.polynomial.legendre.leggauss(order)
    return (points + 1) / 2, weights / 2
