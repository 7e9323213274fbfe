"""A forecast as plain numbers."""

from typing import Any

import numpy as np

from pofd_jax.maps.prepared import PreparedMap
from pofd_jax.physics.counts import NodeCounts
from pofd_jax.results.bands import band_curves, band_entries
from pofd_jax.results.derived import Curves
from pofd_jax.results.estimates import Points
from pofd_jax.results.outlook import Outlook, faintest_flux
from pofd_jax.results.parameters import block_values
from pofd_jax.results.survey import describe_map
from pofd_jax.studies.fisher_forecast import Forecast
from pofd_jax.studies.reported import named_parameters, reported_values


class Reading:
    """What follows from one forecast's covariance."""

    def __init__(self, forecast: Forecast) -> None:
        self._plans, self._problem = forecast.plans, forecast.problem
        posterior = self._problem.posterior
        self._counts, self._layout = posterior.model.counts, posterior.layout
        self._by_node = isinstance(self._counts, NodeCounts)
        self._points = Points.around(self._problem.start, forecast.covariance, None)
        parameters = block_values(self._layout, self._points.theta)["counts"]
        self.curves = Curves.of(self._counts, self._points, parameters)
        self._bands = band_curves(self._problem, self._points)
        self.outlook = self._outlook()

    def faintest_flux(self, precision: float) -> float:
        """Between two nodes the curve is pinned by the model's own rigidity, which does not count.

        A parametric model is rigid everywhere, so there its whole curve is used.
        """
        used: Any = self.curves.nodes if self._by_node else slice(None)
        values = self.curves.log10_dnds[:, used]
        sigma = self._points.estimate(values)["sigma"]
        measured = (sigma > 1e-9) & ~self._bounded(values)
        return faintest_flux(self.curves.flux[used], np.where(measured, sigma, np.nan), precision)

    def _outlook(self) -> Outlook:
        maps, priors = self._problem.maps, self._problem.posterior.priors
        values = reported_values(self._problem, self._points.theta)
        deviations = self._points.deviations(values)
        return Outlook(
            nodes=np.array(self._counts.nodes),
            names=named_parameters(self._problem),
            truth=values[0],
            covariance=deviations.T @ deviations,
            bounded=self._bounded(values),
            model={"name": type(self._counts).__name__, "by_node": self._by_node},
            maps=[describe_map(sky) | {"confusion_noise": self._confusion(sky)} for sky in maps],
            priors=[{"name": type(prior).__name__} | vars(prior) for prior in priors]
            + self._problem.systematics.described(),
            notes=[f"{sky.name}: {note}" for sky in maps for note in sky.notes],
            assumed=list(dict.fromkeys(each for plan in self._plans for each in plan.assumed)),
            bands=band_entries(self._problem, self._points, self._bands),
        )

    def _confusion(self, sky: PreparedMap) -> dict[str, float]:
        curves = self._bands.get(sky.band, self.curves)
        return {key: each["best"] for key, each in curves.confusion(sky.beam).items()}

    def _bounded(self, values: np.ndarray) -> np.ndarray:
        """With C the covariance and B the flat priors' precision, C B C is their part of C."""
        deviations = self._points.deviations(values)
        with_parameters = self._points.deviations(self._points.theta).T @ deviations
        width = np.asarray(self._layout.upper) - np.asarray(self._layout.lower)
        return 12 / width**2 @ with_parameters**2 > 0.5 * np.sum(deviations**2, axis=0)
