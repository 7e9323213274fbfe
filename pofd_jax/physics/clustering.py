"""How the sources are clustered."""

from dataclasses import dataclass

from pofd_jax.errors import InputError
from pofd_jax.physics.spectrum import PowerSpectrum


@dataclass(frozen=True)
class Clustering:
    """Sources of every flux follow one log-normal density field.

    Attributes:
        spectrum: That of the intensity. Over the background squared, it is the density contrast's.
    """

    spectrum: PowerSpectrum

    def __post_init__(self) -> None:
        if not isinstance(self.spectrum, PowerSpectrum):
            raise InputError(
                f"clustering needs a PowerSpectrum(k, power), not {type(self.spectrum).__name__}."
            )
