"""A field's pixels in its bins: the histograms, and what each pixel adds to a table of scores."""

from collections.abc import Iterator, Sequence

import numpy as np
from scipy import sparse
from scipy.special import ndtr

from pofd_jax.histograms.extent import histogram_origin
from pofd_jax.histograms.joint.levels import FieldBins, Level
from pofd_jax.maps.prepared import PreparedMap

_CHUNK = 4096  # pixels at a time
_NOTHING = 1e-12  # pixels: the far tail of a blur would overflow the likelihood's gradient
_REACH = 6.0  # of the blur, beyond which a pixel's share is below 1e-9


def count_field(maps: Sequence[PreparedMap], bins: FieldBins) -> np.ndarray:
    """The pixels in each bin. On blurred levels they are not whole numbers."""
    observed = np.zeros(bins.zones[-1].stop + 1)  # the last is for bins that are left out
    for zone, _, d in _chunks(maps):
        for places, _, first, last in _shares(bins, zone, d):
            observed[places.ravel()] += (first.T @ last).ravel()
        observed[bins.zones[zone].stop - 1] += _outside(bins.levels[-1], zone, d).sum()
    return np.where(observed > _NOTHING, observed, 0)[:-1]


def block_sums(
    maps: Sequence[PreparedMap], bins: FieldBins, scores: np.ndarray, shifts: np.ndarray, block: int
) -> tuple[np.ndarray, np.ndarray]:
    """As `Histograms.block_sums`, with each zone's mean score taken out."""
    table, (height, width) = np.pad(scores, [(0, 1), (0, 0)]), np.asarray(maps[0].labels).shape
    shape = -(-height // block), -(-width // block)
    sums = np.zeros((shape[0] * shape[1], table.shape[1]))
    members, totals = np.zeros((len(sums), len(shifts))), np.zeros((len(shifts), sums.shape[1]))
    for zone, pixels, d in _chunks(maps):
        own = np.outer(_outside(bins.levels[-1], zone, d), table[bins.zones[zone].stop - 1])
        for places, rows, first, last in _shares(bins, zone, d):
            partial = first @ table[places].reshape(first.shape[1], -1)
            own[rows] += (last[:, None] @ partial.reshape(*last.shape, -1))[:, 0]
        row, column = np.divmod(pixels, width)
        blocks, which = np.unique(row // block * shape[1] + column // block, return_inverse=True)
        gather = sparse.csr_array((np.ones(len(which)), (which, np.arange(len(which)))))
        sums[blocks] += (added := gather @ (own - d.T @ shifts[zone]))
        members[blocks, zone] += np.bincount(which)
        totals[zone] += added.sum(axis=0)
    sums -= members @ (totals / members.sum(axis=0)[:, None])
    return sums.reshape(*shape, -1), members.reshape(*shape, -1)


def _chunks(maps: Sequence[PreparedMap]) -> Iterator[tuple[int, np.ndarray, np.ndarray]]:
    """A zone, the flat indices of some of its pixels, and their deflections (bands, pixels)."""
    origins = np.array([[histogram_origin(sky)] for sky in maps])
    for zone in range(len(maps[0].zones)):
        members = np.flatnonzero(maps[0].labels == zone)
        for start in range(0, len(members), _CHUNK):
            pixels = members[start : start + _CHUNK]
            values = [np.asarray(sky.values).reshape(-1)[pixels] for sky in maps]
            yield zone, pixels, np.array(values, float) - origins


def _shares(
    bins: FieldBins, zone: int, d: np.ndarray
) -> Iterator[tuple[np.ndarray, np.ndarray, np.ndarray | sparse.csr_array, np.ndarray]]:
    """For each level: its places, the pixels that reach it, and their shares in its bins.

    Those are a product of the shares in all bands but the last, and those in the last.
    """
    finest = True
    for level in bins.levels:
        if zone not in level.zones:
            continue
        row = level.zones.index(zone)
        blur, rows = level.blur[row], np.arange(d.shape[1])
        if not finest:
            is_open = level.inner[0] > [edges[0] + 1e-6 * np.ptp(edges) for edges in level.edges]
            low = np.where(is_open, level.inner[0] + _REACH * blur, -np.inf)[:, None]
            rows = rows[np.any((d < low) | (d > (level.inner[1] - _REACH * blur)[:, None]), axis=0)]
        finest = False
        if len(rows):
            each = zip(level.edges, d[:, rows], blur, strict=True)
            first, *middle, last = (np.diff(_below(*band)) for band in each)
            for shares in middle:
                first = (first[:, :, None] * shares[:, None]).reshape(len(rows), -1)
            yield level.places[row], rows, first if blur.any() else sparse.csr_array(first), last


def _outside(level: Level, zone: int, d: np.ndarray) -> np.ndarray:
    each = zip(level.edges, d, level.blur[level.zones.index(zone)], strict=True)
    return 1 - np.prod([np.diff(_below(e[[0, -1]], *band))[:, 0] for e, *band in each], axis=0)


def _below(edges: np.ndarray, d: np.ndarray, blur: float) -> np.ndarray:
    """The share of each pixel that lies below each edge."""
    distance = edges - d[:, None]
    return ndtr(distance / blur) if blur else (distance > 0).astype(float)
