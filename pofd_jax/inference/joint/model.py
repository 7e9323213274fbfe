"""The expected joint histograms of a survey, as a pure function of its parameters."""

from collections.abc import Sequence
from functools import partial

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from pofd_jax.inference.extent import tail_signal
from pofd_jax.inference.joint.levels import FieldBins, Level
from pofd_jax.inference.model import FLOOR
from pofd_jax.inference.parameters import Values
from pofd_jax.maps.alignment import BandMap
from pofd_jax.physics.colours import ColourModel
from pofd_jax.physics.counts import LN10, Counts
from pofd_jax.physics.joint import JointResponse, contract
from pofd_jax.physics.log_nodes import LogNodes


class LevelModel(eqx.Module):
    """The bins of one level, with an array for each band in each tuple.

    Attributes:
        frequency: Complex, shape (K,).
        waves: e^{iwx} at the nodes of R, and zero beyond the cut: shape (K, nodes).
        integrals: From φ to the probability between two edges, shape (bins, K).
        blur: The variance added to the noise of each of `zones`, shape (zones, bands).
    """

    zones: tuple[int, ...] = eqx.field(static=True)
    frequency: tuple[Array, ...]
    waves: tuple[Array, ...]
    integrals: tuple[Array, ...]
    blur: Array

    def probabilities(
        self, observed: Array, shift: Array, variance: Array, scatter: Array | None
    ) -> Array:
        """Shape (zones, *bins), from R, each band's shift, and the noise of every zone.

        Args:
            variance: Shape (zones, bands).
            scatter: Its covariance from pixel to pixel, shape (zones, bands, bands).
        """
        *others, last = self.waves
        real, imaginary = jnp.split(observed @ jnp.vstack([last.real, last.imag]).T, 2, axis=-1)
        waves = contract(jnp.moveaxis(jax.lax.complex(real, imaginary), -1, 0), others)
        phi = jnp.moveaxis(jnp.exp(waves - observed.sum()), 0, -1)

        def of_zone(variance: Array, scatter: Array | None) -> Array:
            factors = [
                jnp.exp(w * (1j * mean - 0.5 * own * w))
                for w, mean, own in zip(self.frequency, shift, variance, strict=True)
            ]
            matrices = [m * factor[None] for m, factor in zip(self.integrals, factors, strict=True)]
            return contract(phi if scatter is None else phi * self._mixed(scatter), matrices).real

        rows = np.array(self.zones)
        own = None if scatter is None else scatter[rows]
        return jax.vmap(of_zone)(variance[rows] + self.blur, own)

    def _mixed(self, scatter: Array) -> Array:
        """What noise that varies within a zone does to φ: as `noise_damping`, to fourth order."""
        halves = jnp.meshgrid(*(w**2 / 2 for w in self.frequency), indexing="ij", sparse=True)
        pairs = np.ndindex(scatter.shape)
        square = sum((scatter[a, b] * halves[a] * halves[b] for a, b in pairs), jnp.zeros(()))
        return 1 + square * (1 / 2 + square / 24)


class FieldModel(eqx.Module):
    """One field. As for one band, a free offset is the level of the core and not the mean.

    Attributes:
        signal: The mean signal in each band, and its part in the tail, per unit of each entry of
            `JointResponse.sources`: shape (2, bands, entries).
        variance, scatter: As `LevelModel.probabilities` takes them, at the noise given.
        order: Where each bin is among those of all levels, followed by each zone's outside.
        maps, noise: Where the field starts among the offsets and among the noise factors.
    """

    response: JointResponse
    levels: tuple[LevelModel, ...]
    signal: Array
    variance: Array
    scatter: Array | None
    order: Array
    fit_offset: tuple[bool, ...] = eqx.field(static=True)
    maps: int = eqx.field(static=True)
    noise: int = eqx.field(static=True)

    def mean(self, sources: Array, values: Values) -> Array:
        """That of each band, about its histogram's origin."""
        offset = values["offset"][self.maps : self.maps + sources.ndim]
        return jnp.where(np.array(self.fit_offset), offset + self.signal[1] @ sources.ravel(), 0)

    def probabilities(self, sources: Array, mean: Array, values: Values) -> Array:
        observed, shift = self.response.observed(sources), mean - self.signal[0] @ sources.ravel()
        factors = values["noise"][self.noise : self.noise + self.variance.size]
        squares = factors.reshape(observed.ndim, -1).T ** 2
        scatter = self.scatter
        if scatter is not None:
            scatter = scatter * squares[:, :, None] * squares[:, None, :]
        variance = self.variance * squares
        parts = [each.probabilities(observed, shift, variance, scatter) for each in self.levels]
        outside = 1 - parts[-1].reshape(len(variance), -1).sum(axis=1)
        flat = jnp.concatenate([*(part.ravel() for part in parts), outside])
        return flat.at[self.order].get(mode="promise_in_bounds", unique_indices=True)


class JointModel(eqx.Module):
    """Pixels expected in every bin of every field: the counterpart of `HistogramModel`."""

    counts: Counts
    flux: Array
    fields: tuple[FieldModel, ...]
    pixels: Array
    colours: ColourModel = eqx.field(static=True)
    fluxes: tuple[float, ...] = eqx.field(static=True)

    def seen(self, values: Values) -> Array:
        """The first band's counts at `flux`."""
        return jnp.exp(LN10 * self.counts.log10_shape(self.flux, values["counts"]))

    def factor_residuals(self, _: Values) -> list[Array]:
        return []

    def sources(self, dnds: Array, values: Values) -> list[Array]:
        """For each field, as `JointResponse.sources`."""
        colours = self.colours.at(np.array(self.fluxes), values["colours"])
        return [field.response.sources(dnds, *colours) for field in self.fields]

    def means(self, dnds: Array, values: Values) -> list[Array]:
        each = zip(self.fields, self.sources(dnds, values), strict=True)
        return [field.mean(sources, values) for field, sources in each]

    def expected_at(self, dnds: Array, means: Sequence[Array], values: Values) -> Array:
        """With the counts given at `flux`, and each field's means given outright."""
        return self._expected(self.sources(dnds, values), means, values)

    def _expected(self, sources: Sequence[Array], means: Sequence[Array], values: Values) -> Array:
        each = zip(self.fields, sources, means, strict=True)
        parts = [field.probabilities(own, mean, values) for field, own, mean in each]
        return jnp.sqrt((self.pixels * jnp.concatenate(parts)) ** 2 + FLOOR**2)

    def expected(self, values: Values) -> Array:
        sources = self.sources(self.seen(values), values)
        means = [field.mean(own, values) for field, own in zip(self.fields, sources, strict=True)]
        return self._expected(sources, means, values)


def build_field(
    response: JointResponse, maps: Sequence[BandMap], bins: FieldBins, rms: Sequence[float]
) -> FieldModel:
    """`maps` are the whole survey's, and `rms` is the width of each of this field's cores."""
    own = maps[bins.maps]
    variance = np.transpose([[zone.noise**2 for zone in sky.zones] for sky in own])
    relative = np.stack([sky.noise_covariance for sky in own], axis=1)
    scatter = relative * variance[:, :, None] * variance[:, None, :] if relative.any() else None
    signal = np.array(
        [
            [
                response.per_source(band, x).ravel()
                for x in nodes.average(partial(_signals, width)).T
            ]
            for band, (nodes, width) in enumerate(zip(response.nodes, rms, strict=True))
        ]
    ).swapaxes(0, 1)
    last = [zone.stop - 1 for zone in bins.zones]
    places = np.concatenate([*(level.places.ravel() for level in bins.levels), last])
    order = np.argsort(places)[np.count_nonzero(places < 0) :].astype(np.int32)
    arrays = {"signal": signal, "variance": variance, "scatter": scatter, "order": order}
    return FieldModel(
        response,
        tuple(level_model(level, response.nodes) for level in bins.levels),
        **jax.device_put(arrays),
        fit_offset=tuple(sky.fit_offset for sky in own),
        maps=bins.maps.start,
        noise=sum(len(sky.zones) for sky in maps[: bins.maps.start]),
    )


def level_model(level: Level, nodes: Sequence[LogNodes]) -> LevelModel:
    frequencies, waves, integrals = level.frequencies(), [], []
    for band, w in enumerate(frequencies):
        waves.append(nodes[band].average(partial(_waves, w, level.cut[:, band])).T)
        twice = 1 + (band == len(nodes) - 1) * (w.real > 0)
        cumulative = np.exp(-1j * np.outer(level.edges[band], w)) / (-1j * w * level.period[band])
        integrals.append(twice * np.diff(cumulative, axis=0))
    arrays = tuple(frequencies), tuple(waves), tuple(integrals), level.blur**2
    return LevelModel(level.zones, *jax.device_put(arrays))


def _signals(rms: float, x: np.ndarray) -> np.ndarray:
    return np.stack([x, tail_signal(x, rms)], axis=1)


def _waves(frequency: np.ndarray, cut: np.ndarray, x: np.ndarray) -> np.ndarray:
    kept = (cut[0] < x) & (x < cut[1])
    waves = np.zeros((len(x), len(frequency)), complex)
    waves[kept] = np.exp(1j * np.outer(x[kept], frequency))
    return waves
