"""The four chains on whatever hardware there is: a thread each, or vectorised on each GPU."""

from collections.abc import Sequence
from concurrent.futures import Executor
from typing import Any

import jax
import numpy as np

from pofd_jax.inference.posterior import Posterior
from pofd_jax.inference.sampling.coordinates import Coordinates
from pofd_jax.inference.sampling.kernels import Position, advance
from pofd_jax.inference.sampling.settings import Settings
from pofd_jax.inference.sampling.state import CHAINS, State


class Chains:
    """Groups of chains, each group on one device. Every chain has its own random numbers."""

    def __init__(
        self, posterior: Posterior, settings: Settings, devices: Sequence[jax.Device]
    ) -> None:
        groups = CHAINS
        if vectorises(devices[0]):
            groups = max(count for count in (1, 2, CHAINS) if count <= len(devices))
        self._settings = settings
        self._groups = np.split(np.arange(CHAINS), groups)
        self._devices = [devices[group % len(devices)] for group in range(groups)]
        self._posteriors = [jax.device_put(posterior, device) for device in self._devices]

    def prepare(self, coordinates: Coordinates, state: State) -> None:
        """Compile the programs. Only the shapes of the arguments matter."""
        for group in range(len(self._devices)):
            advance.prepare(*self._arguments(group, coordinates, state, 0))

    def advance(self, pool: Executor, coordinates: Coordinates, state: State, chunks: int) -> State:
        """The state after every chain has made `chunks` more."""

        def run(group: int) -> tuple[Position, dict[str, np.ndarray]]:
            position, parts = None, []
            for chunk in range(chunks):
                *constant, first, seeds = self._arguments(group, coordinates, state, chunk)
                with jax.default_device(self._devices[group]):
                    position, part = jax.device_get(advance(*constant, position or first, seeds))
                parts.append(part)
            assert position is not None
            return position, _join(parts, axis=1)

        ends = list(pool.map(run, range(len(self._groups))))
        return state.advanced(self._settings.sampler, *_join(ends, axis=0))

    def _arguments(self, group: int, coordinates: Coordinates, state: State, chunk: int) -> tuple:
        chains, settings = self._groups[group], self._settings
        seeds = settings.random(2, state.chunks + chunk).integers(2**32, size=(CHAINS, 2))
        position = Position(*(each[chains] for each in state.position))
        constant = (settings.sampler, self._posteriors[group], coordinates, state.tuning)
        return *constant, position, seeds[chains].astype(np.uint32)


def vectorises(device: jax.Device) -> bool:
    """In step, every chain waits for the longest trajectory, which only pays on an accelerator."""
    return device.platform != "cpu"


def _join(parts: list[Any], axis: int) -> Any:
    return jax.tree.map(lambda *arrays: np.concatenate(arrays, axis), *parts)
