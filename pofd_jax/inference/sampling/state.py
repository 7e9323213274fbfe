"""The state of the chains between rounds, and how warm-up tunes it."""

from dataclasses import dataclass, field, replace
from typing import Self

import numpy as np

from pofd_jax.inference.sampling.kernels import CHUNK, Position, Tuning
from pofd_jax.inference.sampling.learning import TEMPERATURE

CHAINS = 4
WARM_UP = 4  # chunks
RESTARTS = 2  # at most, each after a divergence and with half the step

_NUTS_ACCEPTANCE = 0.975  # far above the usual 0.8: the step has to suit the rarest corners
_METROPOLIS_ACCEPTANCE = 0.25
_LONGEST_NUTS_STEP = 0.45  # which already turns round in seven steps


@dataclass(frozen=True, eq=False)
class State:
    """All that the next draws depend on, given the settings and the coordinates.

    Attributes:
        chunks: How many each chain has made, warm-up included. It seeds the next.
        stats: Each of shape (chain, draw, ...), for warm-up so far or for the draws since.
        discarded: Evaluations of the density spent on draws that were not kept.
        goal: The length of the chains at which to look at their convergence next.
    """

    position: Position
    tuning: Tuning
    stats: dict[str, np.ndarray] = field(default_factory=dict)
    chunks: int = 0
    restarts: int = 0
    discarded: int = 0
    goal: int = 4 * CHUNK

    @classmethod
    def first(cls, sampler: str, size: int, rng: np.random.Generator) -> Self:
        """Chains scattered over the posterior.

        Their potential is set absurdly high, so that the first move is accepted and brings the
        true one. That spares compiling the density a second time.
        """
        z = rng.normal(size=(CHAINS, size)) / np.sqrt(TEMPERATURE)
        step = 0.25 if sampler == "nuts" else 2.2 / np.sqrt(size)
        tuning = Tuning(np.array(step), np.full(size, 1 / TEMPERATURE))
        return cls(Position(z, np.full(CHAINS, 1e10), np.zeros_like(z)), tuning)

    @property
    def warming_up(self) -> bool:
        return self.chunks < WARM_UP

    @property
    def length(self) -> int:
        """Draws kept in each chain."""
        return self.stats["z"].shape[1] if self.stats and not self.warming_up else 0

    def advanced(self, sampler: str, position: Position, new: dict[str, np.ndarray]) -> Self:
        """After a round of draws: tuned if they were warm-up, restarted if they diverged."""
        old = self.stats or {name: each[:, :0] for name, each in new.items()}
        stats = {name: np.concatenate([old[name], new[name]], axis=1) for name in new}
        chunks = self.chunks + new["z"].shape[1] // CHUNK
        state = replace(self, position=position, stats=stats, chunks=chunks)
        step, variance = self.tuning
        diverged = np.any(new.get("diverging", False))
        if self.warming_up:
            factor = _step_factor(sampler, new["acceptance_rate"][:, 1:].mean())
            step = step * (min(factor, 0.7) if diverged else factor)
            step = min(step, _LONGEST_NUTS_STEP) if sampler == "nuts" else step
            if chunks < WARM_UP:  # the last chunk tunes the step to the final variances
                z = stats["z"].reshape(-1, len(variance))
                variance = (len(z) * z.var(axis=0) + 100 / TEMPERATURE) / (len(z) + 100)
            state = replace(state, tuning=Tuning(np.array(step), variance))
            return state if state.warming_up else state._emptied()
        if diverged and self.restarts < RESTARTS:
            tuning = Tuning(np.array(step / 2), variance)
            return replace(state, tuning=tuning, restarts=self.restarts + 1)._emptied()
        return state

    def _emptied(self) -> Self:
        discarded = self.discarded + int(self.stats["n_steps"].sum())
        return replace(self, stats={}, discarded=discarded, goal=State.goal)


def _step_factor(sampler: str, acceptance: float) -> float:
    """NUTS rejects in proportion to the square of its step; a random walk accepts inversely."""
    if sampler == "nuts":
        factor = np.sqrt((1 - _NUTS_ACCEPTANCE) / max(1 - acceptance, 1e-6))
    else:
        factor = np.sqrt(acceptance / _METROPOLIS_ACCEPTANCE)
    return float(np.clip(factor, 0.4, 1.3))
