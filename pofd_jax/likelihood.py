"""The likelihood of a survey as a pure function, for your own model or sampler."""

from collections.abc import Sequence
from dataclasses import replace

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from pofd_jax.errors import InputError
from pofd_jax.inference.posterior import Posterior
from pofd_jax.inference.solve import Errors, solve
from pofd_jax.maps.skymap import Map
from pofd_jax.model.model import Model, Priors
from pofd_jax.model.placement import Placement
from pofd_jax.physics.colours import Colour
from pofd_jax.physics.counts import Counts, Values


class Likelihood(eqx.Module):
    """The histogram likelihood of some maps: a pytree whose methods you may `jit`, `grad`, `vmap`.

    Building it takes the arguments of `fit` and finds the best fit, about which the grids are
    checked and the errors calibrated.

    Attributes:
        names: The free parameters: those of the counts, then the nuisances (noise and offsets,
            after any colours).
        best, covariance: Their best fit and its Gaussian covariance. Nodes are in log10 dN/dS (per
            deg² per Jy), noise over the value given, and offsets in Jy/beam.
        warnings: As for a fit.
    """

    best: Array
    covariance: Array
    converged: bool = eqx.field(static=True)
    warnings: tuple[str, ...] = eqx.field(static=True)
    _posterior: Posterior

    __hash__ = object.__hash__  # so that `jax.jit` takes it, or a bound method

    def __init__(
        self,
        counts: Counts,
        maps: Map | Sequence[Map],
        *,
        colours: Sequence[Colour] = (),
        priors: Priors = (),
        clustering: Placement | None = None,
        errors: Errors = "calibrated",
    ) -> None:
        model = Model.of(counts, colours, priors, clustering)
        [solution] = solve(model, [model.observed(maps)], errors)
        self.best, self.covariance = jax.device_put((solution.best.theta, solution.covariance))
        self.converged, self.warnings = solution.converged, solution.warnings
        self._posterior = solution.problem.posterior

    @property
    def names(self) -> tuple[str, ...]:
        """Those of the free parameters, in the order of `best`."""
        return self._posterior.layout.names

    @property
    def bounds(self) -> Array:
        """The flat prior of each free parameter, shape (n, 2)."""
        return jnp.stack([self._posterior.layout.lower, self._posterior.layout.upper], axis=-1)

    @property
    def nuisances(self) -> slice:
        """Where the nuisances are in `names`, `best` and `bounds`."""
        return slice(self._posterior.layout.span("counts").stop, len(self.names))

    def __call__(self, parameters: Values, nuisances: ArrayLike | Sequence[float] = ()) -> Array:
        """ln likelihood, up to a constant, with no prior on the counts and no bounds.

        Args:
            parameters: All those of the counts, fixed ones too, as an array or by name.
            nuisances: The free noise levels, as factors, and offsets (Jy/beam), then any factors on
                the beam's width, the calibration and the clustering, whose priors are included.
        """
        posterior, wanted = replace(self._posterior, priors=()), self.names[self.nuisances]
        nuisances = jnp.asarray(nuisances, float)
        if nuisances.shape != (len(wanted),):
            raise InputError(
                f"the likelihood needs {len(wanted)} nuisances ({'; '.join(wanted)}), not an array "
                f"of shape {nuisances.shape}: sample them within `bounds[nuisances]`."
            )
        counts = posterior.counts.with_parameters(parameters)
        return posterior.log_density(self.best.at[self.nuisances].set(nuisances), counts.values)

    def log_density(self, theta: ArrayLike) -> Array:
        """ln posterior of the free parameters, up to a constant: -inf outside `bounds`."""
        theta = jnp.asarray(theta)
        if theta.shape != self.best.shape:
            raise InputError(f"theta must hold the {len(self.names)} values of `names`.")
        inside = jnp.clip(theta, *self.bounds.T)
        return jnp.where(jnp.all(inside == theta), self._posterior.log_density(inside), -jnp.inf)
