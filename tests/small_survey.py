"""One small planned survey for the tests of forecasts and validations, which compiles once."""

from pofd_jax import BrokenPowerLaw, GaussianBeam, PlannedMap

TOML = """\
[counts]
nodes = ["2 mJy", "10 mJy", "25 mJy", "60 mJy"]
log10_dnds = [7.0, 5.9, 4.9, 3.7]

[[maps]]
area = "0.3 deg2"
pixel = "6 arcsec"
noise = "2 mJy/beam"
beam = { fwhm = "18 arcsec" }
"""
PLAN = PlannedMap(beam=GaussianBeam(18), pixel=6, area=0.3, noise=2e-3)


def true_counts(**options):
    return BrokenPowerLaw([2e-3, 10e-3, 25e-3, 60e-3], [7.0, 5.9, 4.9, 3.7], **options)
