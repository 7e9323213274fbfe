"""A forecast as plain numbers."""

import numpy as np

from pofd_jax.errors import InputError
from pofd_jax.results.estimates import Points
from pofd_jax.results.outlook import Outlook
from pofd_jax.results.survey import describe_map
from pofd_jax.studies.fisher_forecast import Forecast
from pofd_jax.studies.reported import named_parameters, reported_values


def outlook(forecast: Forecast) -> Outlook:
    problem = forecast.problem
    posterior = problem.posterior
    if not posterior.layout.free[0][1]:
        raise InputError("every parameter of the counts is fixed, so none has an error: free one.")
    points = Points.around(problem.start, forecast.covariance, None)
    values = reported_values(problem, points.theta)
    deviations = points.deviations(values)
    return Outlook(
        nodes=np.array(posterior.model.counts.nodes),
        names=named_parameters(problem),
        truth=values[0],
        covariance=deviations.T @ deviations,
        maps=[describe_map(sky) for sky in problem.maps],
        priors=[{"name": type(prior).__name__} | vars(prior) for prior in posterior.priors],
        notes=[f"{sky.name}: {note}" for sky in problem.maps for note in sky.notes],
    )
