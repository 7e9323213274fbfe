"""Beams from FITS: an image of the beam, or the Gaussian that a map's header states."""

import re
from pathlib import Path

import numpy as np

from pofd_jax.errors import InputError
from pofd_jax.files.beam_wings import trim_wings
from pofd_jax.files.fits_geometry import card_number, read_geometry, turned_like
from pofd_jax.files.fits_image import Image, choose_image, list_images
from pofd_jax.physics.beam import Beam, ChoppedBeam, GaussianBeam, ImageBeam
from pofd_jax.quantities import Scalar, pixel_area

_NUMBER = r"\s*=\s*([-+]?[\d.]+(?:[ED][-+]?\d+)?)"
_AIPS_BEAM = re.compile(rf"BMAJ{_NUMBER}\s+BMIN{_NUMBER}(?:\s+BPA{_NUMBER})?", re.IGNORECASE)
_SCALE_CARDS = ("PIXSCALE", "PIXELSCL", "PIXSIZE", "SECPIX")  # arcsec


class _UnorientedBeam(ImageBeam):
    """A beam image that does not say where north is: its rows are taken to be the map's."""


def read_beam(
    file: str | Path,
    *,
    hdu: str | int | None = None,
    pixel: Scalar | None = None,
    area: Scalar | None = None,
    pixel_window: bool | None = None,
    normalise: bool = True,
) -> ImageBeam:
    """Read an image of the beam, of any size, centring, normalisation and sampling.

    Wings that are lost in the image's noise are replaced by their mean at each radius.

    Args:
        hdu: The extension's name or number, where it is not obvious.
        pixel: The image's pixel size; overrides the header.
        area: The solid angle that converts surface brightness; by default the image's integral.
        pixel_window: Whether to average the beam over the map's pixel. By default it is, unless
            the image has the map's own pixel size.
        normalise: Scale the peak to 1. Turn it off for the effective beam of a filtered map in
            which a source of 1 Jy does not peak at 1 Jy/beam.
    """
    image = choose_image(list_images(file), hdu, "beam")
    try:
        geometry = read_geometry(image, pixel)
    except InputError:
        if pixel is not None or (scale := image.card(*_SCALE_CARDS)) is None:
            raise
        geometry = read_geometry(image, card_number(image, "PIXSCALE", scale))
    values = image.load().astype(float)
    if not np.nan_to_num(values).max() > 0:
        raise InputError(f"{image} has no pixel above zero: give an image of the beam.")
    trimmed, total = trim_wings(values, str(image))
    oriented = geometry.wcs is not None or re.match(
        r"RA|DEC|GL", str(image.card(f"CTYPE{image.axes[0]}"))
    )
    kind = ImageBeam if oriented else _UnorientedBeam
    beam = kind(trimmed, geometry.pixel, area=area, pixel_window=pixel_window, normalise=normalise)
    if area is None:  # the wings that were cut off still count here
        beam.area = total * beam.image.max() / trimmed.max() * pixel_area(beam.pixel)
    return beam


def on_map_grid(beam: Beam, pixel: np.ndarray) -> Beam:
    """The beam, turned to the map's rows and columns if its file gave it no orientation."""
    if isinstance(beam, ChoppedBeam):
        return ChoppedBeam(on_map_grid(beam.beam, pixel), beam.throw, beam.angle)
    if not isinstance(beam, _UnorientedBeam):
        return beam
    return beam.with_pixel(turned_like(np.eye(2), pixel) * np.linalg.norm(beam.pixel, axis=0))


def header_beam(image: Image) -> GaussianBeam | None:
    """The Gaussian in BMAJ, BMIN and BPA (degrees), or else in the last AIPS HISTORY card."""
    stated = [image.card(key) for key in ("BMAJ", "BMIN", "BPA")]
    if stated[0] is None:
        history = "\n".join(cards.get("HISTORY", "") for cards in (image.primary, image.cards))
        if not (found := _AIPS_BEAM.findall(history)):
            return None
        stated = list(found[-1])
    major = card_number(image, "BMAJ", stated[0])
    minor = major if stated[1] is None else card_number(image, "BMIN", stated[1])
    if not (major > 0 and minor > 0):
        raise InputError(
            f"{image} has BMAJ = {major:g} and BMIN = {minor:g}, which is no beam: set `beam`."
        )
    angle = card_number(image, "BPA", stated[2] or 0)
    return GaussianBeam(major * 3600, minor=minor * 3600, angle=angle)
