"""Pixels that must not be used: filled edges and masks."""

from typing import Literal, TypeAlias

import numpy as np
from scipy import ndimage

from pofd_jax.errors import InputError

MaskKeeps: TypeAlias = Literal["zero", "nonzero"]


def blank_fill(data: np.ndarray) -> list[str]:
    """Set to NaN what a pipeline filled with zero or another constant, and return notes.

    Noise never repeats a value many times running. In a map that was rounded, zero is also an
    honest value, so there a run must be longer than chance allows.
    """
    sample = data[:: max(1, data.size // 1_000_000)]
    starts = (sample[:, 1:-1] != sample[:, :-2]) & np.isfinite(sample[:, 1:-1])
    repeats = starts[:, :-1] & (sample[:, 1:-2] == sample[:, 2:-1])
    repeats &= (sample[:, 1:-2] != sample[:, 3:]) & np.isfinite(sample[:, 3:])
    repeats &= sample[:, 1:-2] != 0
    chance = int(repeats.sum()) / max(1, int(starts.sum()))
    length = int(np.log(1e-3 / data.size) / np.log(min(0.9, 3 * chance + 1e-3))) | 1
    filled = data == 0 if chance < 1e-5 else np.zeros(data.shape, bool)
    for axis in (0, 1):
        values, marks = np.moveaxis(data, axis, 0), np.moveaxis(filled, axis, 0)
        same = values[1:] == values[:-1]
        if np.count_nonzero(same) >= length:
            same = ndimage.minimum_filter1d(same, length, 0, mode="constant")
            same = ndimage.maximum_filter1d(same, length, 0, mode="constant")
            marks[1:] |= same
            marks[:-1] |= same
    if not filled.any():
        return []
    for axis in (0, 1, 0, 1):  # the ragged rim of a filled region
        values, marks = np.moveaxis(data, axis, 0), np.moveaxis(filled, axis, 0)
        same = values[1:] == values[:-1]
        marks[1:] |= same & marks[:-1]
        marks[:-1] |= same & marks[1:]
    value = data.flat[filled.argmax()]
    data[filled] = np.nan
    return [
        f"{np.count_nonzero(filled):,} pixels filled with a constant ({value:.3g}) were taken as "
        "unobserved."
    ]


def blank_masked(
    data: np.ndarray, mask: np.ndarray, keeps: MaskKeeps | None, name: str
) -> list[str]:
    """Set the masked pixels to NaN, and return notes. A NaN in the mask always masks."""
    data[np.isnan(mask)] = np.nan
    nonzero = mask != 0
    notes = []
    if keeps is None:
        observed = np.isfinite(data)
        share = int((nonzero & observed).sum()) / max(1, int(observed.sum()))
        keeps = "nonzero" if share > 0.5 else "zero"
        unobserved = ~observed & np.isfinite(mask)
        blanks = np.count_nonzero(unobserved)
        blank_share = np.count_nonzero(nonzero & unobserved) / blanks if blanks else np.nan
        if 0 < share < 1:
            # Pixels with no data are bad ones, so a mask that flags them all shows its sense.
            hinted = {1.0: "zero", 0.0: "nonzero"}.get(blank_share)
            if min(share, 1 - share) > (0.05 if hinted not in (None, keeps) else 0.35):
                raise InputError(
                    f"the mask {name} is nonzero on {share:.0%} of the observed pixels, so its "
                    'sense is not clear: set `mask_keeps` to "zero" or "nonzero".'
                )
            notes.append(
                f"The mask {name} was taken to keep its {keeps} pixels, "
                f"{max(share, 1 - share):.1%} of the map. `mask_keeps` sets its sense."
            )
    data[nonzero if keeps == "zero" else ~nonzero] = np.nan
    return notes
