"""Pixels that must not be used: filled edges, masks and excluded circles."""

import warnings
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal, TypeAlias

import astropy.units as u
import numpy as np
from astropy.coordinates import Angle, SkyCoord
from astropy.wcs import WCS
from astropy.wcs.utils import wcs_to_celestial_frame
from scipy import ndimage

from pofd_jax.errors import InputError
from pofd_jax.files.fits_geometry import sky_directions
from pofd_jax.quantities import Scalar, to_positive, to_value

MaskKeeps: TypeAlias = Literal["zero", "nonzero"]


@dataclass(frozen=True)
class Circle:
    """A circle on the sky, in ICRS. Bare numbers are degrees, but arcsec for the radius.

    The centre may also be sexagesimal: "14h22m23.5s" or "14:22:23.5", and "-0d23m10s".
    """

    ra: Scalar
    dec: Scalar
    radius: Scalar

    def __post_init__(self) -> None:
        dec = _degrees(self.dec, "dec", u.deg)
        if abs(dec) > 90:
            raise InputError(f"dec must lie between -90 and 90 degrees, not {self.dec!r}.")
        object.__setattr__(self, "ra", _degrees(self.ra, "ra", u.hourangle))
        object.__setattr__(self, "dec", dec)
        object.__setattr__(self, "radius", to_positive(self.radius, "arcsec", "radius"))


def _degrees(value: Scalar, name: str, sexagesimal: u.UnitBase) -> float:
    if isinstance(value, str):
        text = value.strip().replace("−", "-")
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore")
                unit = sexagesimal if ":" in text or len(text.split()) == 3 else None
                return float(Angle(text, unit).deg)
        except (ValueError, u.UnitsError):
            if text.lstrip("+-").replace(".", "", 1).isdigit():
                return float(text)
    return to_value(value, "deg", name)


def blank_circles(
    data: np.ndarray, circles: Sequence[Circle], wcs: WCS | None, pixel: np.ndarray
) -> list[str]:
    """Set the pixels whose centres lie inside the circles to NaN, and return notes."""
    if not circles:
        return []
    try:
        frame = wcs_to_celestial_frame(wcs) if wcs else None
    except ValueError:
        frame = None
    if wcs is None or frame is None:
        raise InputError(
            "`exclude` needs the map's place on the sky, which its header does not give (CTYPE, "
            "CRVAL and CRPIX): add those cards, or use `mask`."
        )
    ra, dec, radii = np.array([[c.ra, c.dec, c.radius] for c in circles], float).T
    centres = SkyCoord(ra, dec, unit="deg").transform_to(frame).spherical
    world = np.column_stack([centres.lon.deg, centres.lat.deg])
    places = wcs.wcs_world2pix(world[:, [wcs.wcs.lng, wcs.wcs.lat]], 0)
    directions = centres.to_cartesian().xyz.value.T
    shortest = np.linalg.svd(pixel, compute_uv=False).min()
    missed = []
    for index, (place, direction, radius) in enumerate(zip(places, directions, radii, strict=True)):
        reach = 1.5 * radius / shortest + 2
        bounds = np.nan_to_num([place - reach, place + reach])
        (left, bottom), (right, top) = np.clip(bounds, 0, data.shape[::-1]).astype(int)
        hit = False
        for start in range(bottom, top if right > left else bottom, 256):
            rows = slice(start, min(start + 256, top))
            points = np.moveaxis(np.mgrid[rows, left:right][::-1], 0, -1).astype(float)
            inside = sky_directions(wcs, points) @ direction >= np.cos(np.radians(radius / 3600))
            data[rows, left:right][inside] = np.nan
            hit |= bool(inside.any())
        if not hit:
            missed.append(index)
    if not missed:
        return []
    return [
        f"{len(missed)} of the {len(circles)} excluded circles cover no pixel of the map; the "
        f"first is at ra {ra[missed[0]]:.4f}°, dec {dec[missed[0]]:.4f}°."
    ]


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
