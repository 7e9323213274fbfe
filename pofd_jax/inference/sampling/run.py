"""Run four chains until they have converged."""

from typing import Literal, TypeAlias, get_args

import jax
import numpy as np

from pofd_jax.errors import InputError
from pofd_jax.inference.draws import Draws
from pofd_jax.inference.optimise import _whiten
from pofd_jax.inference.parameters import log_volume
from pofd_jax.inference.solve import Solution

Sampler: TypeAlias = Literal["nuts", "metropolis", "none"]


def check_sampling(sampler: str, min_ess: int, seed: int) -> None:
    if sampler not in get_args(Sampler):
        raise InputError(f'sampler must be "nuts", "metropolis" or "none", not {sampler!r}.')
    for name, value, least in (("min_ess", min_ess, 1), ("seed", seed, 0)):
        if isinstance(value, bool) or not isinstance(value, int | np.integer) or value < least:
            raise InputError(f"{name} must be a whole number, {least} or more, not {value!r}.")


def sample(
    solution: Solution,
    *,
    sampler: Sampler = "nuts",
    min_ess: int = 400,
    seed: int = 0,
    progress: bool = False,
) -> Draws:
    import arviz as az
    import xarray as xr
    from numpyro.infer import MCMC, NUTS

    if sampler != "nuts":
        raise InputError(f'sampler {sampler!r} is not available: use "nuts".')
    posterior = solution.problem.posterior
    centre = posterior.layout.logit(solution.best.centre)
    whitening, _ = _whiten(posterior, centre, 0.5)

    def potential(z: jax.Array) -> jax.Array:
        logit = centre + whitening @ z
        return -posterior.log_density(posterior.layout.bounded(logit)) - log_volume(logit)

    kernel = NUTS(potential_fn=potential, dense_mass=True, max_tree_depth=6)
    chains = MCMC(
        kernel, num_warmup=100, num_samples=max(min_ess // 2, 20), num_chains=4,
        chain_method="vectorized", progress_bar=progress,
    )  # fmt: skip
    fields = ("diverging", "num_steps", "potential_energy")
    chains.run(jax.random.key(seed), init_params=np.zeros((4, len(centre))), extra_fields=fields)
    theta = np.asarray(posterior.layout.bounded(centre + chains.get_samples(True) @ whitening.T))
    extra = jax.device_get(chains.get_extra_fields(True))
    stats = {"diverging": extra["diverging"], "lp": -extra["potential_energy"]}
    data = xr.Dataset({"theta": (("chain", "draw", "parameter"), theta)})
    ess, rhat = az.ess(data)["theta"].values, az.rhat(data)["theta"].values
    converged = bool(ess.min() >= min_ess and rhat.max() < 1.01)
    warnings = () if converged else ("The chains have not converged.",)
    return Draws(theta, stats, ess, rhat, int(extra["num_steps"].sum()), converged, warnings)
