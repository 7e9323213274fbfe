"""Where a FITS image's pixels lie on the sky."""

import re
import warnings
from dataclasses import dataclass
from typing import Any

import astropy.units as u
import numpy as np
from astropy.wcs import WCS

from pofd_jax.errors import InputError
from pofd_jax.files.fits_image import Image
from pofd_jax.files.fits_units import parse_unit
from pofd_jax.quantities import Scalar, pixel_area, pixel_matrix

_LATITUDE = re.compile(r"DEC|.LAT|..LT")
_PLACE_CARD = re.compile(r"(CTYPE|CUNIT|CRVAL|CRPIX|CDELT|CROTA|CD|PC|PV)\d")
_NOT_SKY = re.compile(r"FREQ|VELO|VRAD|VOPT|FELO|WAVE|STOKES|TIME")
_DISTORTION = 0.02  # beyond which the header's pixel is replaced by that at the map's centre


@dataclass(frozen=True, eq=False)
class Geometry:
    """The matrix from (column, row) to (east, north) in arcsec, and the WCS if there is one."""

    pixel: np.ndarray
    wcs: WCS | None
    notes: tuple[str, ...] = ()


def read_geometry(image: Image, pixel: Scalar | np.ndarray | None = None) -> Geometry:
    """The header's geometry. One `pixel` size replaces its scale and keeps its orientation."""
    cards = _scale_cards(image)
    types = [str(cards.get(f"CTYPE{axis}", "")).upper() for axis in image.axes]
    if any(_NOT_SKY.match(name) for name in types):
        raise InputError(f"the axes of {image} are {' and '.join(types)}: give a map of the sky.")
    order = slice(None, None, -1 if _LATITUDE.match(types[0]) else 1)
    if pixel is None:
        matrix = _header_matrix(image, cards)
    elif np.ndim(pixel):
        matrix = pixel_matrix(pixel)[order]
    else:
        try:
            matrix = turned_like(pixel_matrix(pixel), _header_matrix(image, cards))
        except InputError:
            return Geometry(pixel_matrix(pixel), None)
    wcs = _celestial_wcs(image, cards, types, matrix)
    if wcs is None or pixel is not None:
        return Geometry(matrix[order], wcs)
    return _at_centre(image, matrix[order], wcs)


def turned_like(square: np.ndarray, other: np.ndarray) -> np.ndarray:
    """A pixel of the area of `square`, with the rotation and handedness of `other`."""
    left, _, right = np.linalg.svd(other)
    return np.sqrt(pixel_area(square)) * left @ right


def require_same_grid(science: Image, other: Image) -> None:
    remedy = "give an image on the map's own pixel grid"
    if other.shape != science.shape:
        sizes = [f"{image.shape[1]} × {image.shape[0]}" for image in (other, science)]
        raise InputError(f"{other} has {sizes[0]} pixels but {science} has {sizes[1]}: {remedy}.")
    placed = [
        {key: value for key, value in _scale_cards(image).items() if _PLACE_CARD.match(key)}
        for image in (science, other)
    ]
    if placed[0] == placed[1]:
        return
    try:
        theirs, own = read_geometry(other).wcs, read_geometry(science).wcs
    except InputError:
        return
    if own is None or theirs is None:
        return
    points = _spread_points(science)
    moved = theirs.wcs_world2pix(own.wcs_pix2world(points, 0), 0)
    shift = np.nan_to_num(np.hypot(*(moved - points).T)).max()
    if shift > 0.5:
        raise InputError(f"{other} lies up to {shift:.3g} pixels away from {science}: {remedy}.")


def _scale_cards(image: Image) -> dict[str, Any]:
    """The header that holds the scale, with old spellings such as PC001002 made modern."""
    for header in (image.cards, image.primary):
        cards = {
            re.sub(r"^(PC|CD)0+(\d)_?0+(\d)$", r"\1\2_\3", key): value
            for key, value in header.items()
        }
        if any(re.fullmatch(r"CDELT\d|(CD|PC)\d_\d", key) for key in cards):
            return cards
    return image.cards


def card_number(image: Image, key: str, value: Any) -> float:
    try:
        return float(str(value).upper().replace("D", "E"))
    except ValueError:
        raise InputError(f"{image} has {key} = {value!r}: correct it to a number.") from None


def _header_matrix(image: Image, cards: dict[str, Any]) -> np.ndarray:
    """CD, or CDELT with PC or CROTA (Calabretta & Greisen 2002, section 6.1), in arcsec."""
    axes = image.axes
    remedy = 'set `pixel`, such as "6 arcsec"'

    def number(key: str, default: float) -> float:
        return card_number(image, key, cards.get(key, default))

    def table(name: str, diagonal: float) -> np.ndarray | None:
        if not any(f"{name}{i}_{j}" in cards for i in axes for j in axes):
            return None
        return np.array(
            [[number(f"{name}{i}_{j}", diagonal * (i == j)) for j in axes] for i in axes]
        )

    cd, pc = table("CD", 0.0), table("PC", 1.0)
    steps = np.array([number(f"CDELT{axis}", 0.0 if pc is None else 1.0) for axis in axes])
    if pc is not None:
        matrix = steps[:, None] * pc
    else:
        angle = np.radians(number(f"CROTA{axes[1]}", number(f"CROTA{axes[0]}", 0.0)))
        sense = -1 if _LATITUDE.match(str(cards.get(f"CTYPE{axes[0]}", ""))) else 1
        sin, cos = sense * np.sin(angle), np.cos(angle)
        matrix = np.array([[cos, -sin], [sin, cos]]) * steps
    if cd is not None:
        rival = pc is not None and not np.array_equal(pc, np.eye(2))
        if rival and np.abs(matrix - cd).max() > 1e-3 * np.abs(cd).max():
            raise InputError(
                f"{image} has CD and PC cards that disagree: remove the stale ones, or {remedy}."
            )
        matrix = cd
    matrix = matrix * np.array([[_arcsec_per_unit(image, cards, axis)] for axis in axes])
    area = pixel_area(matrix) if np.isfinite(matrix).all() else 0.0
    if area == 0:
        raise InputError(f"{image} has no pixel scale in CD, PC or CDELT cards: {remedy}.")
    if area > 0.999 * 3600**2:
        raise InputError(
            f"{image} claims pixels of {np.sqrt(area) / 3600:.3g}°, which is a placeholder or is "
            f"not in degrees: {remedy}."
        )
    return matrix


def _arcsec_per_unit(image: Image, cards: dict[str, Any], axis: int) -> float:
    text = str(cards.get(f"CUNIT{axis}", "deg"))
    unit = parse_unit(text.lower())
    if unit is None or not unit.is_equivalent(u.deg):
        raise InputError(
            f"{image} has CUNIT{axis} = {text!r}, which is not an angle: correct it or set `pixel`."
        )
    return float(unit.to(u.arcsec))


def _celestial_wcs(
    image: Image, cards: dict[str, Any], types: list[str], matrix: np.ndarray
) -> WCS | None:
    """A WCS of the two sky axes alone, so that cards for other axes cannot upset it."""
    kept = ("LONPOLE", "LATPOLE", "RADESYS", "RADECSYS", "EQUINOX", "EPOCH")
    header = {key: cards[key] for key in kept if key in cards}
    try:
        for new, axis in enumerate(image.axes, 1):
            degrees = _arcsec_per_unit(image, cards, axis) / 3600
            header |= {
                f"CTYPE{new}": types[new - 1].removesuffix("-SIP"),
                f"CRPIX{new}": float(cards[f"CRPIX{axis}"]),
                f"CRVAL{new}": float(cards[f"CRVAL{axis}"]) * degrees,
                f"CD{new}_1": matrix[new - 1, 0] / 3600,
                f"CD{new}_2": matrix[new - 1, 1] / 3600,
            }
            if not types[0].endswith("TAN"):
                terms = [key for key in cards if key.startswith(f"PV{axis}_")]
                header |= {f"PV{new}{key[3:]}": cards[key] for key in terms}
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            wcs = WCS(header)
            wcs.wcs.set()
    except (KeyError, ValueError):
        return None
    wcs.array_shape = image.shape
    return wcs if wcs.has_celestial else None


def _spread_points(image: Image) -> np.ndarray:
    """(column, row) of the centre, then of four points towards the corners."""
    places = np.array([[0.5, 0.5], [0.1, 0.1], [0.1, 0.9], [0.9, 0.1], [0.9, 0.9]])
    return places * (np.array(image.shape[::-1]) - 1)


def sky_directions(wcs: WCS, points: np.ndarray) -> np.ndarray:
    """Unit vectors (..., 3) towards the pixels at (..., 2) = (column, row)."""
    world = np.radians(wcs.wcs_pix2world(points.reshape(-1, 2), 0))
    lon, lat = world[:, wcs.wcs.lng], world[:, wcs.wcs.lat]
    vectors = np.stack([np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat)], -1)
    return vectors.reshape(*points.shape[:-1], 3)


def _at_centre(image: Image, nominal: np.ndarray, wcs: WCS) -> Geometry:
    """Far from its reference point, a projection stretches and turns the pixels."""
    points = _spread_points(image)[:, None]
    steps = sky_directions(wcs, points + np.eye(2) / 2) - sky_directions(
        wcs, points - np.eye(2) / 2
    )
    steps *= u.rad.to(u.arcsec)
    centre = sky_directions(wcs, points)[0, 0]
    if not np.isfinite(steps[0]).all():
        return Geometry(nominal, wcs)
    east = np.cross([0, 0, 1], centre)
    if np.linalg.norm(east) < 1e-6:  # at a pole there is no north
        return Geometry(nominal, wcs)
    east /= np.linalg.norm(east)
    local = np.array([east, np.cross(centre, east)]) @ steps[0].T
    areas = np.linalg.norm(np.cross(steps[:, 0], steps[:, 1]), axis=-1)
    change = np.nanmax(np.abs(areas / areas[0] - 1))
    notes = (
        f"The projection makes the pixels' area differ by {change:.0%} across the map; the pixel "
        "at its centre is used throughout.",
    )
    distorted = np.abs(local @ np.linalg.inv(nominal) - np.eye(2)).max() > _DISTORTION
    return Geometry(local if distorted else nominal, wcs, notes if change > 0.05 else ())
