"""R(x₁, x₂, …): the sources that one position sees with a signal in each of several bands.

With x_b = S c_b f_b(r), R is in logarithms a convolution of the counts, the colours c and the
beams f. The beams' part is done once. What remains is one convolution along each colour's axis for
each flux of a `FluxBasis`, which is a product of Fourier modes.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy import linalg

from pofd_jax.physics.field_beams import BeamSamples
from pofd_jax.physics.log_nodes import LogNodes, row_products
from pofd_jax.physics.panels import FluxBasis
from pofd_jax.physics.profile import LN_STEP

_BLUR = 0.6  # steps², added to a colour's variance so that the nodes resolve it, then taken off
_CHUNK = 16_384  # beam points deposited at a time


class ColourAxis(eqx.Module):
    """One colour's grid, and the Fourier modes of its band's nodes.

    Attributes:
        ln_colour: Where the colour's density is sampled.
        sharpen: Takes the blur off those samples, as (wider grid, samples).
        to_modes: From that wider grid to the modes.
        to_nodes: From the modes to the nodes of R.
    """

    ln_colour: Array
    sharpen: Array
    to_modes: Array
    to_nodes: Array


class JointResponse(eqx.Module):
    """The linear map from sources, by flux and colour, to R on the nodes of each band.

    Attributes:
        tensor: For each mode of the colours' axes, a matrix from the flux columns to the first
            band's nodes, with the real parts above the imaginary ones.
    """

    tensor: Array
    axes: tuple[ColourAxis, ...]
    nodes: tuple[LogNodes, ...] = eqx.field(static=True)

    def sources(self, dnds: Array, mean: Array, covariance: Array) -> Array:
        """The counts at each flux, shared out over the colours' grids: (columns, *grids).

        The ln colours have this mean (columns, colours) and covariance at each flux.
        """
        count = len(self.axes)
        blurred = covariance + _BLUR * self.nodes[0].step ** 2 * np.eye(count)[None]
        grids = jnp.meshgrid(*(axis.ln_colour for axis in self.axes), indexing="ij")
        residuals = [grid.ravel()[None] - mean[:, [i]] for i, grid in enumerate(grids)]
        square = jnp.zeros_like(residuals[0])
        for i in range(count):  # Gaussian elimination, which is far cheaper than a batched inverse
            square += residuals[i] ** 2 / blurred[:, i, [i]]
            slope = blurred[:, i] / blurred[:, i, [i]]
            residuals = [each - slope[:, [j]] * residuals[i] for j, each in enumerate(residuals)]
            blurred = blurred - slope[:, :, None] * blurred[:, None, i]
        shares = jax.nn.softmax(-square / 2, axis=1) * dnds[:, None]
        return contract(shares.reshape(-1, *grids[0].shape), [each.sharpen for each in self.axes])

    def mixture(self, dnds: Array, ln_colour: Array) -> Array:
        """As `sources`, from counts (columns, types) of types with ln colours (colours, types)."""
        shares = jnp.ones((dnds.shape[1], 1))
        for axis, own in zip(self.axes, ln_colour, strict=True):
            steps = (axis.ln_colour[None] - own[:, None]) / self.nodes[0].step
            sharp = jax.nn.softmax(-(steps**2) / (2 * _BLUR), axis=1) @ axis.sharpen.T
            shares = (shares[:, :, None] * sharp[:, None]).reshape(len(own), -1)
        return (dnds @ shares).reshape(-1, *(len(axis.sharpen) for axis in self.axes))

    def observed_counts(self, sources: Array) -> Array:
        """R: the number of sources at each combination of `nodes`."""
        modes = contract(sources, [axis.to_modes for axis in self.axes])
        flat = modes.reshape(len(modes), -1).T
        parts = self.tensor @ jnp.stack([flat.real, flat.imag], axis=-1)
        real, imaginary = jnp.split(parts, 2, axis=1)
        product = jax.lax.complex(
            real[..., 0] - imaginary[..., 1], real[..., 1] + imaginary[..., 0]
        )
        product = product.T.reshape(-1, *modes.shape[1:])
        # The last axis has half the modes, so it stays short for as long as it can.
        *others, last = (axis.to_nodes for axis in self.axes)
        for index, matrix in enumerate(others, 1):
            product = jnp.moveaxis(jnp.tensordot(product, matrix, (index, 1)), -1, index)
        parts = jnp.concatenate([product.real, product.imag], axis=-1)
        return parts @ jnp.hstack([last.real, -last.imag]).T

    def per_source(self, band: int, function: np.ndarray) -> np.ndarray:
        """The sum over R of a function at one band's nodes, per unit of each entry of `sources`."""
        first, *rest = (
            function if index == band else np.ones(len(nodes))
            for index, nodes in enumerate(self.nodes)
        )
        tensor, axes = jax.device_get((self.tensor, self.axes))
        parts = first @ tensor.reshape(len(tensor), 2, len(first), -1)
        total = (parts[:, 0] + 1j * parts[:, 1]).T.reshape(-1, *(len(a.to_modes) for a in axes))
        for values, axis in zip(rest, axes, strict=True):
            total = np.tensordot(total, (values @ axis.to_nodes)[:, None] * axis.to_modes, (1, 0))
        return total.real


def contract(array: Any, matrices: Sequence[Any]) -> Array:
    """Apply a matrix (new, old) along each of the last axes of an array."""
    for matrix in reversed(matrices):
        array = jnp.moveaxis(array @ matrix.T, -1, -len(matrices))
    return array


@dataclass(frozen=True, eq=False)
class JointGrid:
    """The nodes that a `JointResponse` is built on.

    Attributes:
        step: In the logarithm of flux, colour, response and signal alike.
        least: For each band, the signal (Jy/beam) below which only four moments matter.
        colours: The lowest and highest ln colour of each further band, shape (colours, 2).
    """

    step: float
    least: np.ndarray
    colours: np.ndarray

    def windows(self) -> list[tuple[int, int]]:
        """The middle and the half-width of each colour's grid, in steps."""
        middle, half = self.colours.mean(axis=1), np.ptp(self.colours, axis=1) / 2
        ends = zip(np.round(middle / self.step), np.ceil(half / self.step), strict=True)
        return [(int(shift), int(reach)) for shift, reach in ends]

    def nodes(
        self, basis: FluxBasis, beam: BeamSamples
    ) -> tuple[LogNodes, list[LogNodes], list[LogNodes]]:
        """Those of the flux, of each band's response, and of their product."""
        lowest, highest = np.exp(basis.edges[[0, -1]])
        flux = LogNodes.covering(self.step, lowest * np.exp(-LN_STEP), 0, highest * np.exp(LN_STEP))
        top = flux.first + flux.rungs[0] - 1
        responses, signals = [], []
        least = self.least / np.exp([0, *self.colours.mean(axis=1)])
        for values, faint in zip(beam.response, least, strict=True):
            faint = min(faint / highest, 0.01)
            nodes = LogNodes.covering(self.step, faint, values.min(), values.max())
            responses.append(nodes)
            first = nodes.first + round(np.log(highest) / self.step)
            positive, negative = (n and n + nodes.first + top - first for n in nodes.rungs)
            signals.append(LogNodes(self.step, first, (positive, negative)))
        return flux, responses, signals

    def size(self, basis: FluxBasis, beam: BeamSamples) -> int:
        """About how many numbers the response would hold."""
        first, *rest = self.nodes(basis, beam)[2]
        wide = [len(n.widened(0, w + 3)) for n, (_, w) in zip(rest, self.windows(), strict=True)]
        return len(basis.flux) * len(first) * int(np.prod(wide))


def build_joint_response(
    basis: FluxBasis, beam: BeamSamples, grid: JointGrid, part: BeamSamples
) -> JointResponse:
    """That of a part of the beam, on the nodes that the whole beam needs."""
    flux, responses, signals = grid.nodes(basis, beam)
    area = _area_on_nodes(part, responses)
    axes, nodes, transforms = [], [signals[0]], []
    for index, (shift, reach) in enumerate(grid.windows(), 1):
        axis, transform = _colour_axis(signals[index], shift, reach, index == len(signals) - 1)
        axes.append(axis)
        nodes.append(signals[index].widened(shift, reach + 3))
        transforms.append(transform)

    shape = [len(each) for each in signals]
    columns = np.zeros((len(basis.flux), *shape))
    for value, shares in zip(flux.values, _flux_shares(basis, flux), strict=True):
        if shares.any():
            moved = area
            for own, signal in zip(responses, signals, strict=True):
                flat = signal.deposit(value * own.values).T @ moved.reshape(len(own), -1)
                moved = flat.T
            for column in np.flatnonzero(shares):
                columns[column] += shares[column] * moved.reshape(shape)
    columns.reshape(len(columns), -1)[:, 0] = 0  # sources that no band sees

    tensor = np.empty((int(np.prod([len(t) for t in transforms])), 2, shape[0], len(columns)))
    for node in range(shape[0]):
        modes = columns[:, node]
        for transform in transforms:
            modes = np.tensordot(modes, transform, (1, 1))
        modes = modes.reshape(len(columns), -1).T
        tensor[:, 0, node], tensor[:, 1, node] = modes.real, modes.imag
    tensor = jax.device_put(tensor.reshape(len(tensor), -1, len(columns)))
    return JointResponse(tensor, tuple(axes), tuple(nodes))


def _area_on_nodes(beam: BeamSamples, nodes: Sequence[LogNodes]) -> np.ndarray:
    """The area (deg²) at each combination of nodes: an axis for each band."""
    total = np.zeros((len(nodes[0]), int(np.prod([len(each) for each in nodes[1:]]))))
    for start in range(0, len(beam.area), _CHUNK):
        part = slice(start, start + _CHUNK)
        first, *rest = (n.deposit(f[part]) for n, f in zip(nodes, beam.response, strict=True))
        total += ((first.T * beam.area[part]) @ row_products(rest)).toarray()
    return total.reshape([len(each) for each in nodes])


def _flux_shares(basis: FluxBasis, nodes: LogNodes) -> np.ndarray:
    """The sources (per deg²) of each basis function at each node, shape (nodes, columns)."""
    shares = []
    for panel in range(len(basis.edges) - 1):
        first, sources = basis.cell_integrals(panel, LN_STEP)
        flux = np.exp(LN_STEP * (first + np.arange(sources.shape[1])))
        shares.append(nodes.deposit(flux).T @ sources.T)
    return np.hstack(shares)


def _colour_axis(
    signals: LogNodes, shift: int, reach: int, last: bool
) -> tuple[ColourAxis, np.ndarray]:
    """Also the transform from `signals` to the modes. The last axis needs only half of them."""
    samples = np.arange(-reach, reach + 1)
    wide = len(samples) + 6
    second = 2 * np.eye(wide) - np.eye(wide, k=1) - np.eye(wide, k=-1)
    a = _BLUR / 2  # exp(a k²), as a series in the second difference, 4 sin²(k / 2)
    series = [1, a, a / 12 + a**2 / 2, a / 90 + a**2 / 12 + a**3 / 6]
    terms = [c * np.linalg.matrix_power(second, n) for n, c in enumerate(series)]
    sharpen = np.sum(terms, axis=0)[:, 3:-3]

    forward, back, waves = [np.ones((1, 1))], [np.ones((1, 1))], [np.zeros(1)]
    for count in filter(None, signals.rungs):
        length = count + wide - 1
        mode = np.arange(length // 2 + 1 if last else length)
        twice = 1 + (last & (mode > 0) & (2 * mode < length))
        waves.append(2 * np.pi * mode / length)
        forward.append(np.exp(-1j * np.outer(waves[-1], np.arange(count))))
        back.append(np.exp(1j * np.outer(np.arange(length), waves[-1])) * twice / length)
    to_modes = np.exp(-1j * np.outer(np.concatenate(waves), np.arange(wide)))
    arrays = (shift + samples) * signals.step, sharpen, to_modes, linalg.block_diag(*back)
    return ColourAxis(*jax.device_put(arrays)), linalg.block_diag(*forward)
