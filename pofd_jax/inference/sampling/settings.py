"""What the user chooses about sampling."""

from dataclasses import dataclass
from typing import Literal, TypeAlias, get_args

import numpy as np

from pofd_jax.errors import InputError

Sampler: TypeAlias = Literal["nuts", "metropolis", "none"]


@dataclass(frozen=True)
class Settings:
    """Checked as it is made, so before any long work."""

    sampler: Sampler
    min_ess: int
    seed: int

    def __post_init__(self) -> None:
        if self.sampler not in get_args(Sampler):
            raise InputError(
                f'sampler must be "nuts", "metropolis" or "none", not {self.sampler!r}.'
            )
        for name, least in (("min_ess", 1), ("seed", 0)):
            value = getattr(self, name)
            if isinstance(value, bool) or not isinstance(value, int | np.integer) or value < least:
                raise InputError(f"{name} must be a whole number, {least} or more, not {value!r}.")
            object.__setattr__(self, name, int(value))

    def random(self, *purpose: int) -> np.random.Generator:
        """A stream of its own for each purpose, whatever has been drawn before."""
        return np.random.default_rng(np.random.SeedSequence(self.seed, spawn_key=purpose))
