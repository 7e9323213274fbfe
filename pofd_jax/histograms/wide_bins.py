"""Bins wide enough for their counts to be Gaussian, to test a fit with."""

from collections.abc import Sequence

import numpy as np

from pofd_jax.histograms.base import Histograms
from pofd_jax.histograms.extent import Extent
from pofd_jax.maps.survey import Survey

_BEAMS_A_BIN = 60  # at the least
_SLICES_A_ZONE = 16
_COLOUR_CUTS = (0.3, 0.7)


def wide_bins(
    histograms: Histograms,
    survey: Survey,
    extents: Sequence[Extent],
    expected: np.ndarray,
    most: int,
) -> np.ndarray:
    """Which bins each wide one holds, shape (bins, wide bins), for up to `most` in all.

    They are slices in brightness, even in the logit of rank. With several bands each is cut in
    three by one colour.
    """
    zones, centres = histograms.zones, histograms.limits.mean(axis=0)
    beams = expected / histograms.by_bin([survey.fields[z.field].beam_pixels for z in zones])
    shares = np.sqrt([beams[zone.span].sum() for zone in zones])
    shares *= min(most, beams.sum() / 200 + 4) / shares.sum()
    columns = []
    for zone, share in zip(zones, shares, strict=True):
        widths = [min(each.rms) for each in extents[survey.maps_of(zone.field)]]
        parts, per_e_fold = (1, 3) if len(widths) == 1 else (len(_COLOUR_CUTS) + 1, 2)
        d = centres[zone.span, : len(widths)] / widths
        number = beams[zone.span]
        reach = np.log(max(number.sum() / (parts * _BEAMS_A_BIN) - 1, 1))
        wanted = int(min(_SLICES_A_ZONE, share / parts, per_e_fold * reach + 1))
        cuts = 1 / (1 + np.exp(np.linspace(reach, -reach, max(wanted - 1, 0))))
        slices = np.searchsorted(cuts, _rank(d.sum(axis=1), number))
        for label in np.unique(slices):
            members = np.flatnonzero(slices == label)
            colour = d[members, -1 - label % max(len(widths) - 1, 1)] - d[members, 0]
            thirds = np.searchsorted(_COLOUR_CUTS[: parts - 1], _rank(colour, number[members]))
            for third in np.unique(thirds):
                columns.append(np.zeros(len(expected)))
                columns[-1][zone.span.start + members[thirds == third]] = 1
    return np.transpose(columns)


def _rank(values: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """The share of the weights that lies below each value."""
    order = np.argsort(values)
    rank = np.empty(len(values))
    rank[order] = (np.cumsum(weights[order]) - weights[order] / 2) / weights.sum()
    return rank
