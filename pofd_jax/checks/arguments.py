"""What the checks ask of their arguments, and what they take from a fit."""

from dataclasses import replace

import numpy as np

from pofd_jax.errors import InputError
from pofd_jax.inference.systematics import CLUSTERING
from pofd_jax.maps.prepared import PreparedMap
from pofd_jax.maps.skymap import Map
from pofd_jax.physics.clustering import Clustering, given_spectrum
from pofd_jax.physics.counts import Counts
from pofd_jax.results.fit_result import FitResult


def fitted_counts(counts: Counts, result: FitResult | None) -> Counts:
    """The counts at the result's best fit or, with no result, at their own values."""
    if not isinstance(counts, Counts):
        raise InputError(f"counts must be a model such as BrokenPowerLaw(nodes), not {counts!r}.")
    if result is None:
        if counts.parameters is None:
            raise InputError("the counts have no values: give them some, or give a fit's `result`.")
        return counts
    if not isinstance(result, FitResult):
        raise InputError(f"result must be what `fit` returned, not a {type(result).__name__}.")
    if "bands" in result.summary:
        raise InputError("this check takes a fit of one band, not several: fit this band alone.")
    best = {each["name"]: each["best"] for each in result.summary["parameters"]["counts"]}
    model = result.summary["model"]
    fitted = model["name"], model["pivot"], tuple(result.counts["flux"].tolist()), tuple(best)
    if fitted != (
        type(counts).__name__,
        getattr(counts, "pivot", None),
        counts.nodes,
        counts.names,
    ):
        raise InputError(
            f"the result is that of a {model['name']} with {', '.join(best)}, which these counts "
            "are not: give the counts that were fitted, with the same nodes."
        )
    return counts.with_parameters(best)


def fitted_noise(sky: PreparedMap, result: FitResult | None) -> np.ndarray:
    """Each zone's noise in the result's best fit, over that given."""
    if result is None:
        return np.ones(len(sky.zones))
    own = [(zone.pixels, zone.noise) for zone in sky.zones]
    found = []
    for each in result.summary["maps"]:
        zones = [(zone["pixels"], zone["given_noise"]) for zone in each["zones"]]
        if each["name"] == sky.name and len(zones) == len(own) and np.allclose(zones, own, atol=0):
            found.append([zone["noise"]["best"] / zone["given_noise"] for zone in each["zones"]])
    if not found:
        raise InputError(
            f"the result has no map called {sky.name!r} with this one's zones: give the map as it "
            "was fitted. For any other, give counts with values and no `result`."
        )
    if not np.allclose(found, found[0]):
        raise InputError(f"{len(found)} of the fitted maps are called {sky.name!r}: name each.")
    return np.array(found[0])


def fitted_clustering(clustering: Clustering | None, result: FitResult | None) -> Clustering | None:
    """The clustering, with its power at the result's best fit."""
    spectrum = given_spectrum(clustering)
    amplitude = None if result is None else result.summary["parameters"].get(CLUSTERING)
    if not amplitude:
        return clustering
    if spectrum is None:
        raise InputError("the result is that of clustered sources: give its `clustering` too.")
    return Clustering(replace(spectrum, power=amplitude[0]["best"] * np.array(spectrum.power)))


def require_observed(map: object) -> None:
    if not isinstance(map, Map):
        raise InputError(
            f"this check takes one observed Map, not a {type(map).__name__}: check each map in "
            "turn, and simulate a planned one first."
        )
