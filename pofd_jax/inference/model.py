"""The expected histograms of a survey, as a pure function of its parameters."""

from collections.abc import Sequence
from itertools import groupby

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from pofd_jax.inference.extent import tail_signal
from pofd_jax.inference.histograms import BeamBins, ZoneBins
from pofd_jax.inference.parameters import Values
from pofd_jax.inference.systematics import (
    CALIBRATION,
    CLUSTERING,
    WIDTH,
    Rescaling,
    Systematics,
    ln_factor,
)
from pofd_jax.maps.prepared import PreparedMap
from pofd_jax.physics.counts import LN10, Counts, NodeCounts
from pofd_jax.physics.forward import Binning, characteristic, noise_damping
from pofd_jax.physics.mixture import Mixture, build_mixture
from pofd_jax.physics.observed import SignalTable
from pofd_jax.physics.panels import FluxBasis
from pofd_jax.physics.profile import beam_profile
from pofd_jax.physics.response import Response, build_response
from pofd_jax.physics.shells import beam_shells

FLOOR = 1e-5
"""Pixels expected in a bin at the least. It joins in quadrature, so that round-off in the FFT
gives neither a negative probability nor a kink."""


class Transform(eqx.Module):
    """Zones whose P(D) come from one batch of inverse FFTs.

    Attributes:
        zones: Their indices in the survey.
        rows: For each, its row in the beam's φ.
        damping: φ of their noise, where none of it is free.
    """

    binning: Binning
    variance: Array
    spread: Array
    damping: Array | None
    zones: tuple[int, ...] = eqx.field(static=True)
    rows: tuple[int, ...] = eqx.field(static=True)

    def probabilities(self, phi: Array, frequency: Array, noise: Array) -> Array:
        count = self.binning.size // 2 + 1
        damping = self.damping
        if damping is None:
            variance = self.variance * noise[np.array(self.zones)] ** 2
            damping = noise_damping(frequency[:count], variance, self.spread)
        rows = self.rows[0] if len(set(self.rows)) == 1 else np.array(self.rows)
        return self.binning.probabilities(phi[rows, :count], damping)


class BeamModel(eqx.Module):
    """The maps that share an effective beam, and so one φ of the sources.

    A free offset is the level of the histogram's core, not its mean: the mean follows the
    brightest sources, which would tie the offset to the least known nodes.

    Attributes:
        tail_mean: Mean less core level (Jy/beam), per unit of the counts in each column.
        offsets: For each row of φ, the map whose offset it takes; -1 for a mean of zero.
        widening: What the beam's width, if it is free, adds to a `Response.matrix` per e-fold.
        variance_powers: Those of the width and the calibration in the clustering variance.
    """

    response: Response | Mixture
    tail_mean: Array
    transforms: tuple[Transform, ...]
    offsets: tuple[int, ...] = eqx.field(static=True)
    widening: Array | None = None
    variance_powers: Array | None = None

    def mean(self, dnds: Array, values: Values) -> Array:
        """The mean of each row of φ, about its map's histogram origin."""
        offsets = np.array(self.offsets)
        if offsets.max() < 0:
            return jnp.zeros(1)
        return jnp.where(offsets >= 0, values["offset"][offsets] + self.tail_mean @ dnds, 0)

    def amplitude(self, values: Values) -> Array:
        """The factor on the clustering variance that the stated beam and spectrum give."""
        amplitude = values[CLUSTERING][0]
        if self.variance_powers is None:
            return amplitude
        logarithms = jnp.stack([ln_factor(values, block) for block in (WIDTH, CALIBRATION)])
        return amplitude * jnp.exp(self.variance_powers @ logarithms)

    def probabilities(self, dnds: Array, mean: Array, values: Values) -> list[Array]:
        response, frequency = self.response, self.response.frequency
        real = imaginary = jnp.zeros_like(frequency)
        if isinstance(response, Response):
            real, imaginary = response.log_characteristic(dnds)
        if self.widening is not None:
            change = ln_factor(values, WIDTH) * (self.widening @ dnds).reshape(2, -1)
            real, imaginary = real + change[0], imaginary + change[1]
        phi = characteristic(real, imaginary, frequency, mean)
        if isinstance(response, Mixture):
            phi *= response.characteristic(dnds, response.contrast(dnds, self.amplitude(values)))
        return [each.probabilities(phi, frequency, values["noise"]) for each in self.transforms]


class HistogramModel(eqx.Module):
    """Pixels expected in every bin of every zone.

    Attributes:
        counts: The form of the counts; its own values are not used.
        flux: Where the counts are needed (Jy), shape (columns,).
        interpolation: For counts at nodes, the matrix from the nodes to those fluxes.
        pixels: For each bin, the number of pixels in its zone.
        sigmas: By block, the width of the prior on each free factor of `systematics`.
    """

    counts: Counts
    flux: Array
    interpolation: Array | None
    beams: tuple[BeamModel, ...]
    pixels: Array
    rescaling: Rescaling | None = None
    sigmas: dict[str, Array] = eqx.field(default_factory=dict)

    def dnds(self, parameters: Array) -> Array:
        """The counts at `flux`. ln φ is linear in them, in the offsets and in the noise squared."""
        if self.interpolation is not None:
            return jnp.exp(LN10 * (self.interpolation @ parameters))
        return jnp.exp(LN10 * self.counts.log10_shape(self.flux, parameters))

    def seen(self, values: Values) -> Array:
        """`dnds` as the maps see it, through any error of their beam's width and calibration."""
        parameters = values["counts"]
        if self.rescaling is None:
            return self.dnds(parameters)
        gain, area = self.rescaling.logarithms(values)
        if (slopes := self.rescaling.slopes) is not None:
            return self.dnds(parameters - gain * (slopes @ parameters)) * jnp.exp(area - gain)
        log10_dnds = self.counts.log10_shape(self.flux * jnp.exp(-gain), parameters)
        return jnp.exp(LN10 * log10_dnds + area - gain)

    def factor_residuals(self, values: Values) -> list[Array]:
        """Those of the priors on the beam's width, the calibration and the clustering."""
        return [(values[block] - 1) / sigma for block, sigma in self.sigmas.items()]

    def means(self, dnds: Array, values: Values) -> list[Array]:
        return [beam.mean(dnds, values) for beam in self.beams]

    def expected_at(self, dnds: Array, means: Sequence[Array], values: Values) -> Array:
        """As `expected`, with the counts given at `flux` and each beam's means given outright."""
        beams = zip(self.beams, means, strict=True)
        parts = [part for beam, mean in beams for part in beam.probabilities(dnds, mean, values)]
        return jnp.sqrt((self.pixels * jnp.concatenate(parts)) ** 2 + FLOOR**2)

    def expected(self, values: Values) -> Array:
        dnds = self.seen(values)
        return self.expected_at(dnds, self.means(dnds, values), values)


def build_model(
    counts: Counts,
    basis: FluxBasis,
    maps: Sequence[PreparedMap],
    bins: Sequence[BeamBins],
    free_noise: np.ndarray,
    systematics: Systematics,
) -> HistogramModel:
    """`free_noise` says of each zone, map by map, whether its noise is a parameter."""
    interpolation = None
    if isinstance(counts, NodeCounts):
        interpolation = counts.interpolation()(np.log(basis.flux))
    zones = [zone for beam in bins for zone in beam.zones]
    pixels = [np.full(len(z.steps), float(maps[z.map].zones[z.zone].pixels)) for z in zones]
    rescaling = systematics.rescaling(counts, maps)
    beams = tuple(_beam_model(basis, maps, b, free_noise, systematics, rescaling) for b in bins)
    flux, interpolation, all_pixels = jax.device_put(
        (basis.flux, interpolation, np.concatenate(pixels))
    )
    return HistogramModel(
        counts, flux, interpolation, beams, all_pixels, rescaling, systematics.sigmas()
    )


def _beam_model(
    basis: FluxBasis,
    maps: Sequence[PreparedMap],
    bins: BeamBins,
    free_noise: np.ndarray,
    systematics: Systematics,
    rescaling: Rescaling | None,
) -> BeamModel:
    def offset_of(zone: ZoneBins) -> int:
        return zone.map if maps[zone.map].fit_offset else -1

    profile = beam_profile(bins.beam)
    offsets = tuple(sorted(set(map(offset_of, bins.zones))))
    first_zone = np.cumsum([0] + [len(sky.zones) for sky in maps])
    transforms = []
    for coarseness, batch in groupby(bins.zones, lambda zone: zone.coarseness):
        members = list(batch)
        size = bins.grid.size // coarseness
        indices = tuple(int(first_zone[each.map] + each.zone) for each in members)
        zones = [maps[each.map].zones[each.zone] for each in members]
        variance, spread = np.array([(zone.noise**2, min(zone.spread, 0.9)) for zone in zones]).T
        damping = None
        if not free_noise[list(indices)].any():
            damping = noise_damping(bins.grid.frequency[: size // 2 + 1], variance, spread, np)
        binning = Binning.between([each.steps for each in members], size)
        rows = tuple(offsets.index(offset_of(each)) for each in members)
        variance, spread, damping = jax.device_put((variance, spread, damping))
        transforms.append(Transform(binning, variance, spread, damping, indices, rows))
    table = SignalTable.of(basis.flux, basis.weights, profile)
    tail = (table.number * tail_signal(table.x, bins.rms)).reshape(len(basis.flux), -1).sum(axis=1)
    response: Response | Mixture
    if systematics.clustering is None:
        response = build_response(basis, profile, bins.grid)
    else:
        shells = beam_shells(bins.beam, systematics.clustering.spectrum)
        response = build_mixture(basis, shells, bins.grid, refine=systematics.refine)
    others = systematics.for_beam(maps[bins.zones[0].map], basis, bins.grid, rescaling)
    tail, others = jax.device_put((tail, others))
    return BeamModel(response, tail, tuple(transforms), offsets, *others)
