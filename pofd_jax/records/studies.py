"""The summaries of a forecast, a sweep and a validation, and the record of a realisation."""

LOOSE = 0.3
"""An error (dex) beyond which the posterior is far from Gaussian."""

NOMINAL = 0.6827
"""The coverage of ±1σ."""

AXES: dict[str, tuple[str | None, str]] = {
    "area": ("deg2", "Area"),
    "depth": ("Jy", "Depth of the deepest part"),
    "noise": ("Jy/beam", "Pixel noise of the deepest part"),
    "fwhm": ("arcsec", "Beam FWHM"),
    "highpass": ("arcsec", "High-pass scale"),
    "deep_share": ("", "Share of the time in the deepest part"),
    "filter": (None, "Filter"),
}
"""What can be swept: the unit of its values, if they are numbers, and its title."""
