"""How the sources are clustered."""

from dataclasses import KW_ONLY, dataclass
from typing import Literal

from pofd_jax.errors import InputError
from pofd_jax.physics.spectrum import PowerSpectrum
from pofd_jax.quantities import to_value


@dataclass(frozen=True)
class Clustering:
    """Sources of every flux follow one log-normal density field.

    Attributes:
        spectrum: That of the intensity. Over the background squared, it is the density contrast's.
            "measure" has a fit find it from its own maps.
        amplitude_sigma: Width of a Gaussian prior, of mean 1, on a factor on the power; 0 fixes
            it. By default a given spectrum is fixed, and a measured one has its own error.
    """

    spectrum: PowerSpectrum | Literal["measure"]
    _: KW_ONLY
    amplitude_sigma: float | None = None

    def __post_init__(self) -> None:
        measured = isinstance(self.spectrum, str) and self.spectrum == "measure"
        if not (measured or isinstance(self.spectrum, PowerSpectrum)):
            seen = repr(self.spectrum) if isinstance(self.spectrum, str) else None
            raise InputError(
                'clustering needs a PowerSpectrum(k, power) or "measure", not '
                f"{seen or type(self.spectrum).__name__}."
            )
        if self.amplitude_sigma is not None:
            sigma = to_value(self.amplitude_sigma, "", "amplitude_sigma")
            if not 0 <= sigma <= 1:
                raise InputError(
                    f"amplitude_sigma is a fraction of the power, from 0 to 1, not {sigma:g}: "
                    "write 20% as 0.2."
                )
            object.__setattr__(self, "amplitude_sigma", sigma)


def given_spectrum(clustering: object) -> PowerSpectrum | None:
    """The spectrum of a `clustering` argument, where there is no map to measure one from."""
    if clustering is None:
        return None
    if not isinstance(clustering, Clustering):
        raise InputError(
            f"clustering must be Clustering(spectrum), not a {type(clustering).__name__}."
        )
    if not isinstance(clustering.spectrum, PowerSpectrum):
        raise InputError(
            "only a fit can measure the clustering from its maps: give the power spectrum itself."
        )
    return clustering.spectrum
