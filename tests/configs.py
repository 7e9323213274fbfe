"""Pieces of configuration, and small FITS maps, for the tests of configurations and commands."""

import numpy as np
import pytest
from astropy.io import fits

from pofd_jax.cli import main

COUNTS = """\
[counts]
nodes = ["1 mJy", "20 mJy", "300 mJy"]
log10_dnds = [7.5, 5.1, 0.5]
"""
PLANNED = """\
[[maps]]
area = "0.25 deg2"
pixel = "6 arcsec"
noise = "5 mJy/beam"
beam = { fwhm = "18 arcsec" }
"""


def write_map(path, *, data=None, rms=0.01, pixel=6, **cards):
    """White noise unless `data` is given, centred on RA 150°, Dec 0°. Returns the pixels."""
    if data is None:
        data = np.random.default_rng(0).normal(0, rms, (80, 80))
    header = fits.Header({"BUNIT": "Jy/beam"} | cards)
    for axis, kind, centre, sign in ((1, "RA---TAN", 150.0, -1), (2, "DEC--TAN", 0.0, 1)):
        header[f"CTYPE{axis}"], header[f"CRVAL{axis}"] = kind, centre
        header[f"CRPIX{axis}"], header[f"CDELT{axis}"] = len(data) / 2, sign * pixel / 3600
    path.parent.mkdir(parents=True, exist_ok=True)
    fits.writeto(path, data, header, overwrite=True)
    return data


def command(*arguments):
    """Run `pofd`, and return its exit status."""
    with pytest.raises(SystemExit) as stop:
        main([str(each) for each in arguments])
    return stop.value.code
