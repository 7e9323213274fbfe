"""The vector of free parameters, and the named blocks of values that it fills."""

from collections.abc import Sequence
from dataclasses import dataclass
from types import ModuleType
from typing import TypeAlias

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

Values: TypeAlias = dict[str, Array]
"""Every parameter, free or fixed, by block: "counts", "noise" (a zone each), "offset" (a map)."""


@dataclass(frozen=True, eq=False)
class Block:
    """Parameters of one kind: labels, starting or fixed values, flat priors, and which are free."""

    name: str
    labels: Sequence[str]
    values: np.ndarray
    bounds: np.ndarray  # shape (n, 2)
    free: np.ndarray  # bool


class Layout(eqx.Module):
    """Where each free parameter goes. The free counts come first.

    Attributes:
        defaults: The fixed values, with the start in the free places.
        free: For each block, the indices of its free parameters, in the order of the vector.
    """

    defaults: Values
    lower: Array
    upper: Array
    free: tuple[tuple[str, tuple[int, ...]], ...] = eqx.field(static=True)
    names: tuple[str, ...] = eqx.field(static=True)

    def __init__(self, blocks: Sequence[Block]) -> None:
        bounds = np.concatenate([block.bounds[block.free] for block in blocks])
        self.defaults = jax.device_put({block.name: block.values for block in blocks})
        self.lower, self.upper = jax.device_put(tuple(bounds.T))
        self.free = tuple((each.name, tuple(np.flatnonzero(each.free).tolist())) for each in blocks)
        self.names = tuple(
            str(name) for each in blocks for name in np.array(each.labels)[each.free]
        )

    def span(self, block: str) -> slice:
        """The part of the vector that belongs to a block."""
        start = 0
        for name, indices in self.free:
            if name == block:
                return slice(start, start + len(indices))
            start += len(indices)
        raise KeyError(block)

    def unpack(self, theta: Array | np.ndarray) -> Values:
        values: dict = {}
        for name, indices in self.free:
            part, default = theta[self.span(name)], self.defaults[name]
            if len(indices) == len(default):
                values[name] = part
            else:
                values[name] = default.at[np.array(indices)].set(part) if indices else default
        return values

    def pack(self, values: Values) -> np.ndarray:
        return np.concatenate([np.asarray(values[name])[list(free)] for name, free in self.free])

    def bounded(self, logit: Array) -> Array:
        """The parameters, from unbounded coordinates."""
        return self.lower + (self.upper - self.lower) * jax.nn.sigmoid(logit)

    def logit(self, theta: np.ndarray, margin: float = 1e-12) -> np.ndarray:
        """The inverse of `bounded`, for a point held `margin` of the range inside the bounds."""
        lower, upper = np.asarray(self.lower), np.asarray(self.upper)
        share = np.clip((theta - lower) / (upper - lower), margin, 1 - margin)
        return np.log(share) - np.log1p(-share)


def log_volume(logit: ArrayLike, xp: ModuleType = jnp) -> Array:
    """ln of the Jacobian of `Layout.bounded`, up to a constant."""
    return xp.sum(logit - 2 * xp.logaddexp(0, logit))
