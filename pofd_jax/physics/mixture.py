"""φ of clustered sources: a mixture of Poisson ones over the density across the beam.

Given the density ρ(r), sources are Poisson, so φ(w) = E exp Σ_s ρ_s ψ_s(w), where ψ_s is the
uncentred ln φ of shell s. The ρ_s are log-normal. The expectation is a quadrature with positive
weights over the two combinations of them that matter most, so φ is that of a real
distribution. One sets the pixel's mean. The other sets its Poisson variance or, in a filtered beam,
is the density that the core and the ring share.
"""

from math import factorial

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from pofd_jax.physics.grid import Grid
from pofd_jax.physics.panels import FluxBasis
from pofd_jax.physics.response import build_response
from pofd_jax.physics.shells import Shells

_LOBED = 0.2  # a negative lobe with this share of the positive one's integral varies on its own
_LEAST_WEIGHT = (1e-7, 2e-5)  # of a point of the quadrature: in dense sky, and in voids
_MOST_HALVINGS = 4


class Mixture(eqx.Module):
    """The clustered counterpart of a `Response`.

    Attributes:
        matrix: The shells' response matrices, shape (shells, 2 K, columns).
        intensity: What each column of the counts adds to the background (Jy/deg²).
        first, second: The two combinations of the shells. The first is ∫f over each (deg²).
        covariance: As in `Shells`.
        deviates, weights: The quadrature over their two normal deviates.
    """

    frequency: Array
    matrix: Array
    intensity: Array
    first: Array
    second: Array
    covariance: Array
    deviates: Array
    weights: Array

    def contrast(self, dnds: Array, amplitude: Array | float) -> Array:
        """The factor from `covariance` to that of the density over its mean."""
        return amplitude / (self.intensity @ dnds) ** 2

    def densities(self, contrast: ArrayLike) -> Array:
        """The density over its mean in each shell, at each point of the quadrature."""
        covariance = jnp.maximum(contrast * self.covariance, -0.9)
        gaussian = jnp.log1p(covariance)
        main = _loading(gaussian, self.first)
        rest = _loading(gaussian - jnp.outer(main, main), self.second)

        def with_main(scale: Array | float) -> Array:
            density = jnp.exp(self.deviates @ jnp.stack([scale * main, rest]))
            return density / (self.weights @ density)

        # The combinations left out hold a little of the variance: a Newton step restores it.
        held = self.weights @ ((with_main(1.0) - 1) @ self.first) ** 2
        square = jnp.outer(main, main)
        slope = 2 * self.first @ (square * jnp.exp(square + jnp.outer(rest, rest))) @ self.first
        return with_main(1 + jnp.tanh((self.first @ covariance @ self.first - held) / slope))

    def characteristic(self, dnds: Array, contrast: ArrayLike) -> Array:
        """The zero-mean φ(w), from the counts at the basis's fluxes."""
        weight, density = self.weights, self.densities(contrast)
        real, imaginary = jnp.split(density @ (self.matrix @ dnds), 2, axis=1)
        mean = (density - 1) @ self.first * (self.intensity @ dnds)
        parts = _exp_complex(real, imaginary + jnp.outer(mean, self.frequency))
        return jax.lax.complex(weight @ parts[0], weight @ parts[1])


def build_mixture(basis: FluxBasis, shells: Shells, grid: Grid, *, refine: int = 0) -> Mixture:
    """`refine` is how many times to double the quadrature's points."""
    first = shells.moments(1)
    lobed = -first[first < 0].sum() > _LOBED * first[first > 0].sum()
    rows, second = (5, np.abs(first)) if lobed else (2, shells.moments(2))
    spacing = (5.5 if lobed else 3.0) * grid.step / np.sqrt(shells.variance)
    halvings = np.clip(np.ceil(-2 * np.log2(spacing)) / 2, 0, _MOST_HALVINGS) + refine
    arrays = (
        grid.frequency,
        np.stack([build_response(basis, profile, grid).matrix for profile in shells.profiles]),
        basis.flux * basis.weights,
        first,
        second,
        shells.covariance,
        *_quadrature(rows, 0.5**halvings),
    )
    return Mixture(*jax.device_put(arrays))


def _quadrature(rows: int, spacing: float) -> tuple[np.ndarray, np.ndarray]:
    """Points (n, 2) and weights for two normal deviates: staggered rows at Gauss-Hermite heights.

    Each point is a Poisson P(D) with its own mean, so even spacing keeps their sum smooth.
    """
    heights, shares = np.polynomial.hermite_e.hermegauss(rows)
    steps = np.arange(-int(6 / spacing), int(6 / spacing) + 1)
    along = spacing * (steps + np.arange(rows)[:, None] % 2 / 2)
    weights = (shares / shares.sum())[:, None] * np.exp(-0.5 * along**2)
    kept = weights > np.where(along > 0, *_LEAST_WEIGHT)
    points = np.stack(np.broadcast_arrays(along, heights[:, None]), axis=-1)
    return points[kept], weights[kept] / weights[kept].sum()


def _loading(covariance: Array, combination: Array) -> Array:
    """How far each variable moves with one sigma of a combination of them."""
    shared = covariance @ combination
    least = 1e-12 * jnp.abs(covariance).max() * (combination @ combination)
    return shared / jnp.sqrt(jnp.abs(combination @ shared) + least)


@jax.custom_jvp
def _exp_complex(real: Array, imaginary: Array) -> tuple[Array, Array]:
    """The parts of exp(real + i imaginary), by series: XLA's sine and cosine are not vectorised."""
    half = 0.5 * imaginary - np.pi * jnp.round(imaginary / (2 * np.pi))
    series = [(-1) ** (k // 2) / factorial(k) for k in range(22)]
    cosine, sine, square = series[20], series[21], half**2
    for k in range(18, -1, -2):
        cosine, sine = cosine * square + series[k], sine * square + series[k + 1]
    sine, size = sine * half, jnp.exp(real)
    return size * (cosine**2 - sine**2), size * (2 * sine * cosine)


@_exp_complex.defjvp
def _exp_complex_jvp(
    primals: tuple[Array, Array], tangents: tuple[Array, Array]
) -> tuple[tuple[Array, Array], tuple[Array, Array]]:
    (x, y), (along, across) = _exp_complex(*primals), tangents
    return (x, y), (x * along - y * across, y * along + x * across)
