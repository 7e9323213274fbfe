from dataclasses import replace

import jax
import numpy as np
import pytest
from sampled import MIN_ESS, SEED, nuts_draws, solution, survey
from scipy.special import ndtri

import pofd_jax as pofd
from pofd_jax.inference.posterior import Posterior
from pofd_jax.inference.sampling import chains, diagnostics, run, sample
from pofd_jax.inference.sampling.coordinates import Coordinates

pytestmark = pytest.mark.slow

LEVELS = np.array([0.05, 0.16, 0.5, 0.84, 0.95])
NOISE = 4.0  # standard errors within which a share of the draws has to fall


@pytest.fixture(scope="module")
def quantiles():
    """Of each parameter, shape (level, 3), by the midpoint rule on the density itself."""
    posterior, best = solution().problem.posterior, solution().best.theta
    offset = best[2] + 7 * np.sqrt(solution().covariance[2, 2]) * np.array([-1, 1])
    edges = [np.linspace(2, 10, 65), np.linspace(5.5, 6.5, 126), np.linspace(*offset, 25)]
    grid = np.stack(np.meshgrid(*[(e[1:] + e[:-1]) / 2 for e in edges], indexing="ij"), axis=-1)
    density = jax.lax.map(jax.vmap(posterior.log_density), grid.reshape(-1, 250, 3))
    mass = np.exp(np.asarray(density - density.max())).reshape(grid.shape[:-1])
    mass /= mass.sum()
    assert mass[:, [0, -1]].sum() + mass[:, :, [0, -1]].sum() < 1e-4
    found = []
    for axis, others in enumerate([(1, 2), (0, 2), (0, 1)]):
        below = np.clip(np.append(0, np.cumsum(mass.sum(axis=others))), 1e-9, 1 - 1e-9)
        found.append(np.interp(ndtri(LEVELS), ndtri(below), edges[axis]))
    return np.transpose(found)


@pytest.fixture(scope="module")
def metropolis():
    return sample(solution(), sampler="metropolis", min_ess=MIN_ESS, seed=SEED)


def discrepancy(draws, quantiles, their_ess=np.inf):
    """The most by which the share of draws below a quantile is off, in standard errors."""
    below = (draws.theta[:, :, None] < quantiles).mean(axis=(0, 1))
    variance = np.outer(LEVELS * (1 - LEVELS), 1 / np.minimum(draws.ess, MIN_ESS) + 1 / their_ess)
    return np.max(np.abs(below - LEVELS[:, None]) / np.sqrt(variance))


def with_posterior(**changes):
    problem = solution().problem
    posterior = replace(problem.posterior, **changes)
    return replace(solution(), problem=replace(problem, posterior=posterior))


def test_nuts_converges_without_divergences():
    draws = nuts_draws()
    assert (draws.converged, draws.warnings, draws.divergences, draws.restarts) == (True, (), 0, 0)
    assert draws.ess.min() >= MIN_ESS and draws.rhat.max() < 1.01
    assert draws.evaluations / draws.ess.min() < 60
    assert len(np.unique(draws.theta[:, 0], axis=0)) == 4
    density = jax.jit(Posterior.log_density)(solution().problem.posterior, draws.theta[2, 7])
    assert draws.stats["lp"][2, 7] == pytest.approx(float(density))


def test_nuts_matches_quadrature(quantiles):
    assert quantiles[0, 0] < 3 and quantiles[-1, 0] > 6  # a plateau that runs to the bound
    assert discrepancy(nuts_draws(), quantiles) < NOISE


def test_metropolis_agrees_with_nuts_and_with_quadrature(metropolis, quantiles):
    of_nuts = np.quantile(nuts_draws().theta, LEVELS, axis=(0, 1))
    assert metropolis.converged and 0.1 < metropolis.stats["acceptance_rate"].mean() < 0.5
    assert discrepancy(metropolis, of_nuts, MIN_ESS) < NOISE
    assert discrepancy(metropolis, quantiles) < NOISE


def test_another_posterior_is_told_apart_and_compiles_nothing(metropolis, caplog):
    """The negative control: errors that are 1.4 times too wide."""
    of_nuts = np.quantile(nuts_draws().theta, LEVELS, axis=(0, 1))
    wider = with_posterior(weight=solution().problem.posterior.weight / 2)
    jax.config.update("jax_log_compiles", True)  # the context manager would miss other threads
    try:
        wrong = sample(wider, sampler="metropolis", min_ess=MIN_ESS, seed=SEED)
        jax.jit(lambda x: x + 1)(0.0)
    finally:
        jax.config.update("jax_log_compiles", False)
    assert discrepancy(wrong, of_nuts, MIN_ESS) > NOISE
    assert caplog.text.count("Compiling") == 1  # the lambda


def test_vectorised_chains_sample_the_same_posterior(monkeypatch, quantiles):
    monkeypatch.setattr(chains, "vectorises", lambda device: True)
    draws = sample(solution(), seed=SEED)
    assert draws.converged and not draws.divergences
    assert discrepancy(draws, quantiles) < NOISE


def test_the_cap_on_draws_is_reported_and_progress_is_shown(capsys):
    draws = sample(solution(), min_ess=10**6, seed=SEED, max_draws=400, progress=True)
    assert not draws.converged
    assert "limit of 400 draws without converging" in draws.warnings[0]
    assert np.array_equal(draws.theta, nuts_draws().theta[:, :100])
    assert "effective draws of 1,000,000" in capsys.readouterr().err


def test_divergences_restart_the_chains_and_then_are_said(monkeypatch):
    def useless(blank: Coordinates, *_):
        return replace(blank, root=blank.root * 3e3)

    monkeypatch.setattr(run, "learn", useless)
    draws = sample(solution(), seed=SEED, max_draws=400)
    assert draws.restarts == 2 and draws.divergences > 4 and not draws.converged
    assert any(f"{draws.divergences} of 400 draws diverged" in each for each in draws.warnings)


def test_grids_that_fail_at_one_extreme_draw_are_said(monkeypatch):
    draws = nuts_draws()
    highest = draws.theta[..., 1].max()
    monkeypatch.setattr(diagnostics, "grid_error", lambda *given: given[-1][1] == highest and 0.9)
    _, warnings = diagnostics.check_draws(
        solution(), draws.theta, np.zeros(1), draws.ess, draws.rhat, 1
    )
    assert len(warnings) == 1 and "0.9 sigma on finer grids" in warnings[0]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"sampler": "hmc"}, "sampler must be .* not 'hmc'"),
        ({"errors": "sandwich"}, "errors must be"),
        ({"min_ess": 0}, "min_ess must be a whole number, 1 or more, not 0"),
        ({"min_ess": 400.5}, "min_ess must be"),
        ({"seed": -1}, "seed must be"),
        ({"seed": True}, "seed must be"),
        ({"device": "tpu:x"}, "device must be"),
        ({"device": "cpu:99"}, "the last is cpu:"),
        ({"resume": True}, "needs a checkpoint"),
        ({"checkpoint": 3}, "checkpoint must be the path"),
    ],
)
def test_bad_options_are_refused_before_the_maps_are_looked_at(options, message):
    with pytest.raises(pofd.InputError, match=message):
        pofd.fit(survey()[0], "no map", **options)
