"""A clustered 500 µm sky that several test modules share."""

from dataclasses import replace
from functools import cache

import pofd_jax as pofd

COUNTS = pofd.BrokenPowerLaw([2e-4, 0.01, 0.03, 0.12], [8.6, 5.4, 3.8, 1.3])
# A halo model from the HerMES simulation pipeline.
HALO_MODEL = pofd.PowerSpectrum(
    [0.0116, 0.0232, 0.0463, 0.0924, 0.184, 0.368, 0.734, 1.46, 2.92],
    [70370, 28778, 11037, 4863, 2490, 1263, 535, 175, 52],
)
PLAN = pofd.PlannedMap(beam=pofd.GaussianBeam(35.2), pixel=14, area=12, noise=4e-3)
FILTER = pofd.Filter(smooth="beam", highpass="8 arcmin")


@cache
def clustered_map():
    return pofd.simulate(COUNTS, PLAN, seed=1, clustering=pofd.Clustering(HALO_MODEL))[0].map


def poisson_map(seed, **changes):
    return pofd.simulate(COUNTS, replace(PLAN, area=1, **changes), seed=seed)[0].map
