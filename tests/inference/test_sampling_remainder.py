"""The second-order terms that the sampler's surrogate has for the halo model."""

from dataclasses import replace

import jax
import numpy as np
import pytest
from clustered_skies import COUNTS, PLAN
from engine import solution_of
from hypothesis import given
from hypothesis import strategies as st

import pofd_jax as pofd
from pofd_jax.inference.sampling import learning, run, sample
from pofd_jax.inference.sampling.remainder import quadratic_forms
from pofd_jax.inference.sampling.settings import Settings
from pofd_jax.storage.checkpoint import Checkpoint


@given(seed=st.integers(0, 2**32), size=st.integers(1, 6))
def test_quadratic_forms_are_recovered_in_any_units(seed, size):
    rng = np.random.default_rng(seed)
    x, units = rng.normal(size=(200, size)), 10 ** rng.uniform(-4, 4, size)
    true = rng.normal(size=(2, size, size))
    true += true.swapaxes(1, 2)
    y = np.einsum("ni,fij,nj->nf", x, true, x)
    found = quadratic_forms(x * units, y, rng.uniform(0.5, 2, 200))
    assert found * np.outer(units, units) == pytest.approx(true, abs=0.02 * np.abs(true).max())


@pytest.fixture(scope="module")
def haloes():
    cone = pofd.LightCone(500, peak_mass=12.5, satellites=1.2, concentration=8)
    [made] = pofd.simulate(COUNTS, replace(PLAN, area=8), clustering=cone)
    priors = [pofd.BackgroundPrior(float(COUNTS.background()), 0.1 * float(COUNTS.background()))]
    clustering = pofd.Clustering("measure", model="halo")
    return solution_of(pofd.SmoothCounts(), [made.map], priors, clustering=clustering)


@pytest.fixture(scope="module")
def learned(haloes):
    posterior, rng = haloes.problem.posterior, np.random.default_rng(0)
    blank, surrogate = learning.first_coordinates(posterior, haloes.best.centre, rng)
    return posterior, learning.learn(blank, surrogate, posterior, rng, learning.QUICK), surrogate


@pytest.mark.long
def test_the_remainder_brings_the_surrogate_nearer_to_the_posterior(haloes, learned):
    posterior, coordinates, surrogate = learned
    draws = sample(haloes, min_ess=200).theta.reshape(-1, len(coordinates.centre))

    def error(own):
        def at(theta):
            found = surrogate.potential(own.features(posterior, theta))
            return posterior.log_density(theta, gaussian=True) + found

        return np.std(jax.lax.map(at, draws))

    assert error(coordinates) < 0.6 * error(replace(coordinates, remainder=None))


@pytest.mark.long
def test_the_volume_is_still_the_jacobians(learned):
    posterior, coordinates, _ = learned
    assert coordinates.remainder.forms.any()
    slopes = jax.jit(jax.vmap(jax.jacfwd(lambda z: coordinates(posterior, z), has_aux=True)))
    matrix, volume = slopes(np.random.default_rng(1).normal(size=(10, len(coordinates.centre))))
    assert np.ptp(np.linalg.slogdet(matrix)[1] - volume) < 1e-6


@pytest.mark.long
def test_a_checkpoint_keeps_the_remainder(haloes, tmp_path, monkeypatch):
    settings, save = Settings("auto", 200, 0), Checkpoint.save

    def sampled(resume):
        saved = Checkpoint(tmp_path / "chains.npz", resume, settings, "calibrated")
        return sample(haloes, **settings.given(), checkpoint=saved)

    def save_and_stop(*arguments):
        save(*arguments)
        raise KeyboardInterrupt

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(Checkpoint, "save", save_and_stop)
        sampled(False)
    unbroken = sample(haloes, **settings.given())
    monkeypatch.setattr(run, "learn", None)
    assert np.array_equal(sampled(True).theta, unbroken.theta)
