"""A map's primary beam: from a file, on the map's pixels, and as its headers hint at it."""

import re
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from pofd_jax.errors import InputError
from pofd_jax.files.fits_geometry import Geometry, read_geometry
from pofd_jax.files.fits_image import Image, choose_image, find_companion, list_images
from pofd_jax.maps import coordinates
from pofd_jax.maps.coordinates import SkyGrid
from pofd_jax.maps.prepared import RoutineNote
from pofd_jax.maps.primary_beam import DEFAULT_CUT, EXAMPLE, PrimaryBeam

_CARDS = ("PBCOR", "PBCORR", "PBCORREC", "PB_CORR", "PBAPPLY")
_CORRECTED = re.compile(
    r"(?i)\b(?:im|wideband)?pbcorr?\b(?!['\"]?\s*[=:]\s*(?:F|0|no))"
    r"|\blinmos\b|\bapply-primary-beam\b"
    r"|(?<!not )(?<!no )(?<!without )\bprimary[ _-]beam[ _-]correct(?!\w* (?:was |is )?not\b)"
)
_NAMED = re.compile(r"(?i)(?<![a-z])pb_?corr?(?![a-z])|-pb\.fits")
_DENIED = re.compile(r"(?i)(?<![a-z])(?:no[nt]?|un|pre|before|without)[._-]?pb")
_MISPOINTED = 0.03  # of the width

HISTORY = "its history"
"""Evidence that is only a hint: imagers write one history into all their products."""


def read_primary_beam(
    file: str | Path,
    *,
    hdu: str | int | None = None,
    corrected: bool | None = None,
    centre: Any = None,
    cut: float = DEFAULT_CUT,
) -> PrimaryBeam:
    """Read an image of a primary beam's response. The other arguments are `PrimaryBeam`'s.

    The response has no unit, and is 1 where the map's `noise` holds.
    """
    image = choose_image(list_images(file), hdu, "primary beam")
    return _from_image(image, {"corrected": corrected, "centre": centre, "cut": cut})


def _from_image(image: Image, options: Mapping[str, Any]) -> PrimaryBeam:
    try:
        geometry = read_geometry(image)
        placed = {"pixel": geometry.pixel, "wcs": geometry.wcs}
    except InputError:
        placed = {}
    return PrimaryBeam.of({**options, **placed, "image": image.load()})


def primary_response(
    given: Any, images: list[Image], science: Image, geometry: Geometry
) -> tuple[np.ndarray, PrimaryBeam, list[str]]:
    """The response in each pixel, NaN below the cut; the primary beam; and notes."""
    if isinstance(given, Mapping) and "file" in given:
        image = find_companion(images, given["file"], "primary beam")
        given = _from_image(image, {key: given[key] for key in given if key != "file"})
    primary = PrimaryBeam.of(given)
    if primary.corrected is None:
        raise InputError(
            f"primary_beam must say whether {science} was divided by it already: set `corrected` "
            "to true or false."
        )
    response = primary.on_map(science.shape, geometry.pixel, geometry.wcs)
    if np.isnan(response).all():
        raise InputError(
            f"the primary beam's response is below {primary.cut:g} all over {science}: check its "
            "width or its image, and give its `centre`."
        )
    notes = _pointing_notes(primary, science, SkyGrid.of(geometry.wcs))
    if not primary.corrected and (evidence := correction_evidence(science)):
        notes.append(
            f"The map was divided by its primary beam, as `corrected` is false, but {evidence} "
            "suggests that this had been done already. Check it."
        )
    return response, primary, notes


def blank_outskirts(data: np.ndarray, response: np.ndarray, primary: PrimaryBeam) -> list[str]:
    """Set the pixels beyond the cut to NaN, and return notes."""
    observed = np.isfinite(data)
    beyond = observed & np.isnan(response)
    data[beyond] = np.nan
    if not (count := np.count_nonzero(beyond)):
        return []
    share = 100 * count / np.count_nonzero(observed)
    note = (
        f"{count:,} pixels ({float(f'{share:.2g}'):g}%) were left out because the primary beam's "
        f"response there is below its `cut`, {primary.cut:g}."
    )
    return [RoutineNote(note) if share < 90 else note]  # more suggests a wrong width or centre


def _pointing_notes(primary: PrimaryBeam, science: Image, grid: SkyGrid | None) -> list[str]:
    if primary.fwhm is None or primary.centre is not None:
        return []
    if grid is None:
        return ["The map has no reference point, so the primary beam was centred on its middle."]
    ra, dec = science.card("OBSRA"), science.card("OBSDEC")
    if not (isinstance(ra, float) and isinstance(dec, float) and (ra or dec)):
        return []
    apart = coordinates.separation(primary.pointing(grid), coordinates.unit_vectors(ra, dec))
    if apart < _MISPOINTED * primary.fwhm:
        return []
    return [
        f"The primary beam was centred on the reference point, {apart / 60:.3g} arcmin from the "
        f"pointing in OBSRA and OBSDEC ({ra:.5f}°, {dec:.5f}°). Set its `centre` to say which."
    ]


def correction_evidence(image: Image) -> str | None:
    """What says that the map was corrected for its primary beam, if anything does."""
    for key in _CARDS:
        if (value := image.card(key)) is not None:
            denied = str(value).upper() in ("FALSE", "F", "NO", "N", "NONE", "0")
            return None if denied else f"its {key} card"
    if _DENIED.search(image.path.name):
        return None
    if _NAMED.search(image.path.name):
        return "its name"
    histories = (cards.get("HISTORY", "") for cards in (image.cards, image.primary))
    return HISTORY if any(map(_CORRECTED.search, histories)) else None


def unstated_correction(image: Image) -> list[str]:
    """A note for a map that was given one noise level and no primary beam."""
    if (evidence := correction_evidence(image)) is None:
        return []
    return [
        f"By {evidence}, the map was corrected for a primary beam, so its noise rises outwards; "
        f"but one noise level was used, which biases the counts. Give {EXAMPLE} with its own "
        "width, or an `error` map."
    ]
