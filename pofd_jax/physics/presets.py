"""Published beams of far-infrared and submillimetre instruments."""

import difflib
from typing import Any

from pofd_jax.errors import InputError
from pofd_jax.physics.beam import GaussianBeam
from pofd_jax.quantities import Scalar, to_wavelength

# Widths in arcsec, areas in arcsec². The sources are listed in docs/beams.md.
BEAMS: dict[str, dict[str, Any]] = {
    "blast-250": {"fwhm": 36.0},
    "blast-350": {"fwhm": 42.0},
    "blast-500": {"fwhm": 60.0},
    "spire-250": {"fwhm": 17.6, "area": 469.35},
    "spire-350": {"fwhm": 23.9, "area": 831.27},
    "spire-500": {"fwhm": 35.2, "area": 1804.31},
    "pacs-70": {"fwhm": 5.67},
    "pacs-100": {"fwhm": 7.04},
    "pacs-160": {"fwhm": 11.18},
    "scuba2-450": {"fwhm": [7.9, 25.0], "weights": [0.94, 0.06]},
    "scuba2-850": {"fwhm": [13.0, 48.0], "weights": [0.98, 0.02]},
    "nika2-260": {"fwhm": 11.1},
    "nika2-150": {"fwhm": 17.6},
    "toltec-1100": {"fwhm": 5.0},
    "toltec-1400": {"fwhm": 7.0},
    "toltec-2000": {"fwhm": 11.0},
}


def preset_beam(
    name: str, *, area: Scalar | None = None, pixel_window: bool | None = None
) -> GaussianBeam:
    """The beam of an instrument and band, such as "spire-250".

    It is a Gaussian or a sum of two, with its widths in arcsec and its `area` in arcsec².

    Example:
        >>> pofd.preset_beam("spire-250").area
        469.35
    """
    key = name.strip().lower().replace("scuba-2", "scuba2")
    if key not in BEAMS:
        close = difflib.get_close_matches(key, BEAMS, n=1)
        hint = f"did you mean {close[0]!r}? " if close else ""
        raise InputError(f"there is no beam preset {name!r}: {hint}Presets: {', '.join(BEAMS)}.")
    given: dict = {} if area is None else {"area": area}
    beam = GaussianBeam(**BEAMS[key] | given, pixel_window=pixel_window)
    instrument, band = key.split("-")
    beam.wavelength = to_wavelength(f"{band} {'GHz' if instrument == 'nika2' else 'um'}")
    return beam
