"""Signals of either sign, held as weights on nodes that are evenly spaced in ln |x|.

Multiplying by a flux or a colour is then a shift. The weights are Lagrange's, so sums of any smooth
function of the signals are kept, the moments among them.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy import sparse

_OFFSETS = np.arange(-3, 5)  # of the nodes that share a signal, from the one below it
_FAINT_SPACING = 0.4  # in ln |x|, of the nodes that share a signal below the ladder
_SAMPLES = 24  # between two nodes, in an average


def lagrange_weights(x: np.ndarray, nodes: np.ndarray) -> np.ndarray:
    """The weight of each node in the polynomial through them all, shape (len(x), len(nodes))."""
    weights = np.ones((len(nodes), len(x)))
    for row, node in zip(weights, nodes, strict=True):
        for other in nodes[nodes != node]:
            row *= (x - other) / (node - other)
    return weights.T


@dataclass(frozen=True)
class LogNodes:
    """A node at zero, a ladder of positive nodes, and one of negative nodes that may be empty.

    Attributes:
        first: Both ladders start at |x| = exp(first × step).
        rungs: How many nodes the positive and the negative ladder have.
    """

    step: float
    first: int
    rungs: tuple[int, int]

    @classmethod
    def covering(cls, step: float, least: float, lowest: float, highest: float) -> Self:
        """For signals from `lowest` to `highest`. Those below `least` keep four moments."""
        first = int(np.floor(np.log(least) / step)) + _OFFSETS[0]
        fewest = 3 * _stride(step) + 1

        def rungs(reach: float) -> int:
            return max(fewest, int(np.floor(np.log(reach) / step)) + _OFFSETS[-1] + 1 - first)

        return cls(step, first, (rungs(highest), rungs(-lowest) if -lowest > 0.05 * least else 0))

    @property
    def values(self) -> np.ndarray:
        ladders = [np.exp(self.step * (self.first + np.arange(count))) for count in self.rungs]
        return np.concatenate([[0], ladders[0], -ladders[1]])

    def __len__(self) -> int:
        return 1 + sum(self.rungs)

    def widened(self, shift: int, reach: int) -> "LogNodes":
        """The nodes that these reach when moved by `shift` ± `reach` steps."""
        positive, negative = (count and count + 2 * reach for count in self.rungs)
        return LogNodes(self.step, self.first + shift - reach, (positive, negative))

    def deposit(self, x: np.ndarray) -> sparse.csr_array:
        """Each signal's weights on the nodes, shape (signals, nodes)."""
        negative = (x < 0) & (self.rungs[1] > 0)
        size = np.where(negative, -x, x) / np.exp(self.first * self.step)
        rung = np.log(np.maximum(size, 1e-300)) / self.step
        below, share = np.divmod(rung + 1e-9, 1)
        weights = lagrange_weights(share - 1e-9, _OFFSETS)
        top = np.where(negative, *self.rungs[::-1]) - 1
        rungs = np.minimum(below.astype(int)[:, None] + _OFFSETS, top[:, None])

        # Below the ladder the polynomial is in x itself, through zero and four low nodes.
        faint = rungs[:, 0] < 0
        low = _stride(self.step) * np.arange(4)
        through = lagrange_weights(size[faint], np.append(0, np.exp(self.step * low)))
        weights[faint], rungs[faint] = np.pad(through, [(0, 0), (0, 3)]), np.pad(low, (1, 3))
        nodes = 1 + rungs + self.rungs[0] * negative[:, None]
        nodes[faint, 0] = 0
        weights[np.abs(weights) < 1e-13 * ~faint[:, None]] = 0
        starts = np.arange(0, weights.size + 1, len(_OFFSETS))
        matrix = sparse.csr_array((weights.ravel(), nodes.ravel(), starts), (len(x), len(self)))
        matrix.eliminate_zeros()
        return matrix

    def average(self, function: Callable[[np.ndarray], np.ndarray]) -> np.ndarray:
        """Each node's share of `function(x)`, whose shape is (len(x), n), as (nodes, n).

        The weights stand for a smooth density, so a function that oscillates from node to node
        averages away instead of aliasing.
        """
        share = (np.arange(_SAMPLES) + 0.5) / _SAMPLES
        weights = lagrange_weights(share, _OFFSETS) / _SAMPLES
        rows = [function(np.zeros(1))]
        for sign, count in zip((1, -1), self.rungs, strict=True):
            cells = self.first + np.arange(-_OFFSETS[-1], count - _OFFSETS[0])
            x = sign * np.exp(self.step * (cells[:, None] + share))
            parts = weights.T @ function(x.ravel()).reshape(*x.shape, -1)
            shifts = enumerate(_OFFSETS[-1] - _OFFSETS)
            rows.append(np.sum([parts[shift : shift + count, i] for i, shift in shifts], axis=0))
        return np.concatenate(rows)


def row_products(matrices: Sequence[sparse.csr_array]) -> sparse.csr_array:
    """The Kronecker product of each row with the same row of the other matrices."""
    product = matrices[0]
    for matrix in matrices[1:]:
        rows = np.repeat(np.arange(product.shape[0]), np.diff(product.indptr))
        spread = matrix[rows]
        counts = np.diff(spread.indptr)
        columns = np.repeat(product.indices * matrix.shape[1], counts) + spread.indices
        product = sparse.csr_array(
            (np.repeat(product.data, counts) * spread.data, columns, spread.indptr[product.indptr]),
            (product.shape[0], product.shape[1] * matrix.shape[1]),
        )
    return product


def _stride(step: float) -> int:
    return max(1, round(_FAINT_SPACING / step))
