"""What a map's headers say about it, for writing a configuration."""

import re
from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path
from typing import TypeVar

import numpy as np

from pofd_jax.errors import InputError
from pofd_jax.files.fits_beam import header_beam
from pofd_jax.files.fits_geometry import read_geometry
from pofd_jax.files.fits_image import Image, choose_image, companions_by_name, list_images
from pofd_jax.files.fits_units import brightness_unit, header_unit
from pofd_jax.physics.beam import GaussianBeam
from pofd_jax.physics.presets import BEAMS
from pofd_jax.quantities import pixel_area

_T = TypeVar("_T")
_BAND_CARDS = ("DETECTOR", "WAVELNTH", "WVLNGTH", "WAVELEN", "WAVELENG", "FILTER", "BAND")
_ARRAYS = {"PSW": "250", "PMW": "350", "PLW": "500"}


@dataclass(frozen=True)
class MapDescription:
    """None stands for what the headers do not say, or say in a way that cannot be used.

    Attributes:
        extensions: Every extension that holds an image, by name or else by number.
        hdu: The one that holds the map.
        stated_unit: Its unit as the header has it.
        unit: The same in standard spelling, if it converts to Jy/beam.
        pixel: The side of a square pixel of the same area (arcsec).
        beam: From BMAJ or AIPS HISTORY cards.
        preset: The beam preset of the instrument and band.
        companions: The map's other extensions, by the argument of `read_map` that takes them.
        problems: Why the header cannot be relied on, by the argument that must then be given:
            "hdu", "unit", "pixel" or "beam". Under "file" is what no argument can mend.
    """

    extensions: tuple[str | int, ...] = ()
    hdu: str | int | None = None
    shape: tuple[int, int] | None = None
    stated_unit: str | None = None
    unit: str | None = None
    pixel: float | None = None
    beam: GaussianBeam | None = None
    instrument: str | None = None
    band: str | None = None
    preset: str | None = None
    companions: dict[str, str | int] = field(default_factory=dict)
    problems: dict[str, str] = field(default_factory=dict)


def describe_map(file: str | Path, *, hdu: str | int | None = None) -> MapDescription:
    """Report on a FITS map from its headers alone. Faults are listed, never raised."""
    problems: dict[str, str] = {}

    def attempt(key: str, read: Callable[[], _T]) -> _T | None:
        try:
            return read()
        except InputError as error:
            problems[key] = str(error)
            return None

    images = attempt("file", lambda: list_images(file)) or []
    extensions = tuple(image.key for image in images if not image.is_empty)
    science = attempt("hdu", lambda: choose_image(images, hdu)) if images else None
    if science is None or attempt("file", lambda: science.shape) is None:
        return MapDescription(extensions, problems=problems)
    unit = attempt("unit", lambda: brightness_unit(science, None, None))
    geometry = attempt("pixel", lambda: read_geometry(science))
    beam = attempt("beam", lambda: header_beam(science))
    preset = instrument_preset(science)
    if beam is None and preset is None:
        problems.setdefault("beam", f"{science} does not state its beam: set `beam`.")
    return MapDescription(
        extensions=extensions,
        hdu=science.key,
        shape=science.shape,
        stated_unit=header_unit(science),
        unit=None if unit is None else unit.to_string().replace(" / ", "/"),
        pixel=None if geometry is None else float(np.sqrt(pixel_area(geometry.pixel))),
        beam=beam,
        instrument=_instrument(science),
        band=_band(science),
        preset=preset,
        companions={role: image.key for role, image in companions_by_name(images, science).items()},
        problems=problems,
    )


def instrument_preset(image: Image) -> str | None:
    """The name of the beam preset for the header's instrument and band, if there is one."""
    instrument = re.sub(r"[^a-z0-9]", "", (_instrument(image) or "").lower())
    name = f"{instrument}-{_band(image)}"
    return name if name in BEAMS else None


def _instrument(image: Image) -> str | None:
    stated = image.card("INSTRUME", "INSTRMNT") or image.card("TELESCOP")
    return None if stated is None else str(stated).split(" /")[0].strip()


def _band(image: Image) -> str | None:
    """The wavelength in µm, from a number in µm or metres or the name of a SPIRE array."""
    for key in _BAND_CARDS:
        text = str(image.card(key)).upper()
        if text[:3] in _ARRAYS:
            return _ARRAYS[text[:3]]
        if key != "DETECTOR" and (match := re.match(r"(\d+\.?\d*(E-\d+)?) *(MM)?", text)):
            number = float(match[1]) * (1000 if match[3] else 1)
            return f"{number * 1e6 if number < 0.1 else number:.0f}"
    return None
