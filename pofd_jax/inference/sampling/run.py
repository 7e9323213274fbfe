"""Run the chains until they have converged."""

import importlib
import time
from collections.abc import Sequence
from concurrent.futures import Executor, ThreadPoolExecutor
from dataclasses import replace
from typing import Protocol

import jax
import numpy as np

from pofd_jax.errors import InputError
from pofd_jax.inference.draws import Draws
from pofd_jax.inference.posterior import Posterior
from pofd_jax.inference.sampling.chains import Chains, vectorises
from pofd_jax.inference.sampling.coordinates import Coordinates
from pofd_jax.inference.sampling.diagnostics import (
    check_draws,
    ess_and_rhat,
    import_arviz,
    shortfall,
)
from pofd_jax.inference.sampling.kernels import CHUNK, parameters
from pofd_jax.inference.sampling.learning import first_coordinates, learn
from pofd_jax.inference.sampling.progress import progress_bar
from pofd_jax.inference.sampling.settings import Sampler, Settings
from pofd_jax.inference.sampling.state import CHAINS, State
from pofd_jax.inference.solve import Solution
from pofd_jax.runtime import cores, find_devices

_ROUND = 4  # chunks at most, between chances to save or to be interrupted
_SAVING_SHARE = 0.05  # of the time, at most


class Checkpoint(Protocol):
    """Somewhere to keep the chains."""

    def restore(self, solution: Solution, blank: Coordinates) -> tuple[Coordinates, State] | None:
        """What was saved, if anything. `blank` gives the form of the coordinates."""

    def save(self, coordinates: Coordinates, state: State) -> None: ...


def import_libraries() -> None:
    """Those that only sampling needs, for a caller with a thread to spare beforehand."""
    importlib.import_module("numpyro.infer.hmc")
    import_arviz()


def sample(
    solution: Solution,
    *,
    sampler: Sampler = "nuts",
    min_ess: int = 400,
    seed: int = 0,
    progress: bool = False,
    devices: Sequence[jax.Device] | None = None,
    checkpoint: Checkpoint | None = None,
    max_draws: int | None = None,
) -> Draws:
    """Sample until every parameter has a bulk ESS of `min_ess` and an R-hat below 1.01.

    A second posterior with arrays of the same shapes compiles nothing.

    Args:
        max_draws: Over all chains. By default 20 times `min_ess`, and at least 20,000.
    """
    settings = Settings(sampler, min_ess, seed)
    if sampler == "none":
        raise InputError('sampler "none" makes no draws: choose "nuts" or "metropolis".')
    devices = devices or find_devices()
    longest = _whole_chunks((max_draws or max(20_000, 20 * min_ess)) / CHAINS)
    chains = Chains(solution.problem.posterior, settings, devices)
    posterior = jax.device_put(solution.problem.posterior, devices[0])
    workers = CHAINS if vectorises(devices[0]) else min(CHAINS, cores())
    with progress_bar(progress) as show, ThreadPoolExecutor(workers) as pool:
        show("Learning the shape of the posterior", 0)
        coordinates, state = _begin(solution, posterior, settings, chains, pool, checkpoint)
        next_save = 0.0
        while True:
            if state.length >= min(state.goal, longest):
                theta, volume = _parameters(posterior, coordinates, state.stats["z"])
                ess, rhat = ess_and_rhat(theta)
                factor = shortfall(ess, rhat, min_ess)
                text = f"{ess.min():,.0f} effective draws of {min_ess:,}, R-hat {rhat.max():.3f}"
                show(text, 1 / max(factor, 1))
                if factor <= 1 or state.length >= longest:
                    break
                state = replace(state, goal=_whole_chunks(state.length * np.clip(factor, 1.1, 1.5)))
            elif state.warming_up:
                show("Warming up", 0)
            chunks = min(_ROUND, (min(state.goal, longest) - state.length) // CHUNK)
            state = chains.advance(pool, coordinates, state, 1 if state.warming_up else chunks)
            if checkpoint and (began := time.monotonic()) >= next_save:
                checkpoint.save(coordinates, state)
                next_save = began + (time.monotonic() - began) / _SAVING_SHARE
        if checkpoint:
            checkpoint.save(coordinates, state)

    stats = dict(sorted(state.stats.items()))
    del stats["z"]
    stats["lp"] = -stats.pop("potential") - volume
    stats["step_size"] = np.full(volume.shape, state.tuning.step_size)
    diverging = stats.get("diverging", np.zeros(1, bool))
    converged, warnings = check_draws(solution, theta, diverging, ess, rhat, min_ess)
    evaluations = int(stats["n_steps"].sum())
    return Draws(
        theta, stats, ess, rhat, evaluations, converged, warnings, state.discarded, state.restarts
    )


def _begin(
    solution: Solution,
    posterior: Posterior,
    settings: Settings,
    chains: Chains,
    pool: Executor,
    checkpoint: Checkpoint | None,
) -> tuple[Coordinates, State]:
    """Learn the coordinates and compile the sampler, side by side."""
    rng = settings.random(0)
    blank, surrogate = first_coordinates(solution.problem.posterior, solution.best.centre, rng)
    if checkpoint and (restored := checkpoint.restore(solution, blank)):
        return restored
    state = State.first(settings.sampler, len(blank.centre), settings.random(1))

    def learned() -> Coordinates:
        coordinates = learn(blank, surrogate, posterior, rng)
        _parameters(posterior, coordinates, np.zeros((CHAINS, CHUNK, len(blank.centre))))
        return coordinates

    learning = pool.submit(learned)
    chains.prepare(blank, state)
    return learning.result(), state


def _parameters(
    posterior: Posterior, coordinates: Coordinates, z: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The draws and their ln volumes, a chunk at a time so that one compilation serves."""
    chunks = np.split(z, z.shape[1] // CHUNK, axis=1)
    parts = jax.device_get([parameters(posterior, coordinates, each) for each in chunks])
    theta, volume = (np.concatenate(each, axis=1) for each in zip(*parts, strict=True))
    return theta, volume


def _whole_chunks(draws: float) -> int:
    return CHUNK * int(np.ceil(draws / CHUNK))
