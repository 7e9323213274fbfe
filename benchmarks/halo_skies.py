"""The skies on which the halo model's prior is learned, and those on which it is tested."""

from dataclasses import replace

import numpy as np
from smooth import HERMES

import pofd_jax as pofd
from pofd_jax.inference.problem import SharedBins, build_problems
from pofd_jax.maps.alignment import prepare_survey
from pofd_jax.model.model import Model

PLANS = {
    band: pofd.PlannedMap(
        beam=pofd.GaussianBeam(fwhm),
        pixel=pixel,
        area=16,
        noise="4 mJy/beam",
        noise_correlation="none",
        wavelength=band,
    )
    for band, fwhm, pixel in ((250, 17.6, 8), (500, 35.2, 14))
}
FILTERS = {
    "plain": None,
    "high-passed": pofd.Filter(highpass="8 arcmin"),
    "smoothed": pofd.Filter(smooth="beam", highpass="8 arcmin"),
}
HALOES = {
    "peak_mass": (11.7, 12.6),
    "width": (0.4, 0.7),
    "evolution": (1.5, 3.5),
    "scatter": (0.2, 0.4),
    "satellites": (0.4, 1.3),
    "concentration": (3.0, 10.0),
}


def random_cone(band: int, rng: np.random.Generator) -> pofd.LightCone:
    return pofd.LightCone(band, **{name: rng.uniform(*ends) for name, ends in HALOES.items()})


def random_counts(band: int, rng: np.random.Generator, most: float = 0.2) -> pofd.Spline:
    """HerMES's, moved by up to `most` dex at each of 1, 10 and 100 mJy, and all fixed."""
    nodes, moves = np.array(HERMES[band].nodes), rng.uniform(-most, most, 3)
    values = np.asarray(HERMES[band].values) + np.interp(np.log10(nodes), [-3, -2, -1], moves)
    return pofd.Spline(nodes, values, fixed=range(len(nodes)))


def filtered(sky: pofd.Map, name: str) -> pofd.Map:
    return replace(sky, filter=FILTERS[name])


class Bins:
    """Those of the first map of each kind, so that little compiles again."""

    def __init__(self) -> None:
        self._found: dict[tuple, SharedBins] = {}

    def __call__(self, counts: pofd.Counts, sky: pofd.Map) -> SharedBins:
        if (key := (counts.nodes, sky.beam, sky.filter)) not in self._found:
            [problem] = build_problems([Model.of(counts)], [prepare_survey([sky])])
            self._found[key] = SharedBins(problem)
        return self._found[key]
