"""Models of the differential number counts dN/dS, per deg² per Jy."""

import copy
from collections.abc import Callable, Mapping, Sequence
from typing import TYPE_CHECKING, ClassVar, Self, TypeAlias

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike
from scipy.interpolate import CubicSpline, PPoly

from pofd_jax.errors import InputError
from pofd_jax.limits import MAX_NODES, require_at_most
from pofd_jax.physics.beam import Beam
from pofd_jax.physics.panels import gauss_points, panel_edges
from pofd_jax.physics.profile import beam_profile
from pofd_jax.quantities import Scalar, to_positive, to_value

LN10 = float(np.log(10))
DEG2_PER_SR = float(np.degrees(1) ** 2)

Values: TypeAlias = Sequence[float] | Mapping[str, float] | ArrayLike
Bounds: TypeAlias = Sequence[Sequence[float]] | Mapping[str, Sequence[float]]


class Counts(eqx.Module):
    """Counts between the first and last of `nodes`, with no sources outside them.

    A model is a JAX pytree whose one leaf is `parameters`, so everything here can be jitted,
    differentiated and vectorised. A new model overrides `log10_shape`.

    Attributes:
        nodes: Fluxes (Jy) at which the counts are reported, and where they may have a kink.
        parameters: The truth, or a start for a fit. None lets a fit find its own start.
        names: The name of each parameter.
        bounds: A flat prior for each parameter; None where the fit is to choose it.
        fixed: Indices of the parameters that a fit holds at their values.
    """

    parameters: Array | None
    nodes: tuple[float, ...] = eqx.field(static=True)
    names: tuple[str, ...] = eqx.field(static=True)
    bounds: tuple[tuple[float, float] | None, ...] = eqx.field(static=True)
    fixed: tuple[int, ...] = eqx.field(static=True)

    panel_width: ClassVar[float] = 1.0
    """Widest range of ln S over which a low-order polynomial can follow the model."""

    def __init__(
        self,
        nodes: Sequence[Scalar],
        names: Sequence[str],
        parameters: Values | None,
        bounds: Bounds | None,
        fixed: Sequence[int | str],
    ) -> None:
        self.nodes = _checked_nodes(nodes)
        self.names = tuple(names)
        self.parameters = None if parameters is None else _checked_values(parameters, self.names)
        self.bounds = _checked_bounds(bounds, self.names)
        self.fixed = tuple(sorted({_index(key, self.names, "fixed") for key in fixed}))
        if self.fixed and parameters is None:
            raise InputError("`fixed` holds counts at their given values: give the values too.")

    __hash__ = object.__hash__  # so that `jax.jit` takes a bound method

    def log10_shape(self, flux: Array, parameters: Array) -> Array:
        """log10 dN/dS at fluxes (Jy) between the end nodes."""
        raise NotImplementedError

    def with_parameters(self, parameters: Values) -> Self:
        """The same model with other values, which may be traced."""
        changed = copy.copy(self)
        object.__setattr__(changed, "parameters", _checked_values(parameters, self.names))
        return changed

    @property
    def values(self) -> Array:
        """`parameters`, for uses that cannot do without them."""
        if self.parameters is None:
            raise InputError("the counts have no values: give `log10_dnds` or `parameters`.")
        return self.parameters

    @property
    def log10_dnds(self) -> Array:
        """log10 dN/dS at the nodes."""
        return self.log10_shape(jnp.asarray(self.nodes), self.values)

    def dnds(self, flux: ArrayLike) -> Array:
        """dN/dS (per deg² per Jy) at fluxes in Jy."""
        flux = _in_jy(flux)
        inside = jnp.clip(flux, self.nodes[0], self.nodes[-1])
        return jnp.where(flux == inside, jnp.exp(LN10 * self.log10_shape(inside, self.values)), 0.0)

    def moment(self, order: float, above: ArrayLike = 0.0, below: ArrayLike = np.inf) -> Array:
        """∫ S^order dN/dS dS between two fluxes (Jy), in Jy^order per deg²."""
        edges = np.exp(panel_edges(self.nodes, self.panel_width / 2))
        low, high = _in_jy(above)[..., None], _in_jy(below)[..., None]
        limits = jnp.log(jnp.clip(jnp.clip(edges, low, high), edges[0], edges[-1]))
        points, weights = gauss_points(8)
        start, width = limits[..., :-1, None], jnp.diff(limits)[..., None]
        ln_flux = start + width * points
        ln_dnds = LN10 * self.log10_shape(jnp.exp(ln_flux), self.values)
        return jnp.sum(width * weights * jnp.exp(ln_dnds + (order + 1) * ln_flux), axis=(-2, -1))

    def cumulative(self, flux: ArrayLike) -> Array:
        """N(>S) per deg², at fluxes in Jy."""
        return self.moment(0, above=flux)

    def background(self, above: ArrayLike = 0.0) -> Array:
        """The intensity (MJy/sr) that the sources brighter than `above` (Jy) add up to."""
        return self.moment(1, above=above) * DEG2_PER_SR / 1e6

    def shot_noise(self, below: ArrayLike = np.inf) -> Array:
        """The Poisson power (Jy²/sr) of the sources fainter than `below` (Jy)."""
        return self.moment(2, below=below) * DEG2_PER_SR

    def confusion_noise(
        self, beam: Beam, *, below: ArrayLike = np.inf, clip: float | None = None
    ) -> Array:
        """The rms (Jy/beam) of a noiseless map of the sources fainter than `below` (Jy).

        With `clip`, sources above that many times the result are left out too: 5 is usual. The
        beam is taken as it is, with no pixel window.
        """
        area = beam_profile(beam).moment(2)
        rms = jnp.sqrt(area * self.moment(2, below=below))
        if clip is None:
            return rms

        def clipped(_: int, rms: Array) -> Array:
            return jnp.sqrt(area * self.moment(2, below=jnp.minimum(_in_jy(below), clip * rms)))

        return jax.lax.fori_loop(0, 200, clipped, rms)


class NodeCounts(Counts):
    """Counts whose parameters are log10 dN/dS at the nodes themselves."""

    def __init__(
        self,
        nodes: Sequence[Scalar],
        log10_dnds: Values | None = None,
        *,
        bounds: Bounds | None = None,
        fixed: Sequence[int | str] = (),
    ) -> None:
        names = [flux_label(flux) for flux in _checked_nodes(nodes)]
        super().__init__(nodes, names, log10_dnds, bounds, fixed)

    def interpolation(self) -> PPoly:
        """The weight of each node, as a piecewise polynomial in ln S."""
        raise NotImplementedError

    def log10_shape(self, flux: Array, parameters: Array) -> Array:
        weights = self.interpolation()
        ln_flux = jnp.log(flux)
        piece = jnp.sum(ln_flux[..., None] > weights.x[1:-1], axis=-1)
        step = ln_flux - jnp.asarray(weights.x)[piece]
        total = jnp.zeros_like(step)
        for coefficients in jnp.asarray(weights.c) @ parameters:
            total = total * step + coefficients[piece]
        return total


class BrokenPowerLaw(NodeCounts):
    """Nodes joined by power laws, as in Patanchon et al. 2009."""

    if TYPE_CHECKING:  # which would otherwise make up a constructor from the fields
        __init__ = NodeCounts.__init__

    def interpolation(self) -> PPoly:
        knots, unit = np.log(self.nodes), np.eye(len(self.nodes))
        return PPoly(np.stack([np.diff(unit, axis=0) / np.diff(knots)[:, None], unit[:-1]]), knots)


class Spline(NodeCounts):
    """A natural cubic spline through the nodes, in log dN/dS against log S."""

    if TYPE_CHECKING:
        __init__ = NodeCounts.__init__

    def interpolation(self) -> PPoly:
        return CubicSpline(np.log(self.nodes), np.eye(len(self.nodes)), bc_type="natural")


class PowerLaw(Counts):
    """dN/dS = n0 (S / pivot)^slope, with parameters `log10_n0` and `slope`.

    The pivot defaults to the geometric mean of the end nodes.
    """

    pivot: float = eqx.field(static=True)

    def __init__(
        self,
        nodes: Sequence[Scalar],
        parameters: Values | None = None,
        *,
        pivot: Scalar | None = None,
        bounds: Bounds | None = None,
        fixed: Sequence[int | str] = (),
    ) -> None:
        super().__init__(nodes, ("log10_n0", "slope"), parameters, bounds, fixed)
        middle = float(np.sqrt(self.nodes[0] * self.nodes[-1]))
        self.pivot = middle if pivot is None else to_positive(pivot, "Jy", "pivot")

    def log10_shape(self, flux: Array, parameters: Array) -> Array:
        return parameters[0] + parameters[1] * jnp.log10(flux / self.pivot)


class DoublePowerLaw(Counts):
    """dN/dS = (n0/s0) / [(S/s0)^alpha + (S/s0)^beta].

    The parameters are `log10_n0` (per deg²), `log10_s0` (Jy), `alpha` and `beta`.
    """

    panel_width = 0.5

    def __init__(
        self,
        nodes: Sequence[Scalar],
        parameters: Values | None = None,
        *,
        bounds: Bounds | None = None,
        fixed: Sequence[int | str] = (),
    ) -> None:
        names = ("log10_n0", "log10_s0", "alpha", "beta")
        super().__init__(nodes, names, parameters, bounds, fixed)

    def log10_shape(self, flux: Array, parameters: Array) -> Array:
        log10_n0, log10_s0, alpha, beta = parameters
        ln_ratio = jnp.log(flux) - LN10 * log10_s0
        return log10_n0 - log10_s0 - jnp.logaddexp(alpha * ln_ratio, beta * ln_ratio) / LN10


class Schechter(Counts):
    """dN/dS = (n0/s0) (S/s0)^-gamma exp(-S/s0).

    The parameters are `log10_n0` (per deg²), `log10_s0` (Jy) and `gamma`.
    """

    panel_width = 0.35

    def __init__(
        self,
        nodes: Sequence[Scalar],
        parameters: Values | None = None,
        *,
        bounds: Bounds | None = None,
        fixed: Sequence[int | str] = (),
    ) -> None:
        super().__init__(nodes, ("log10_n0", "log10_s0", "gamma"), parameters, bounds, fixed)

    def log10_shape(self, flux: Array, parameters: Array) -> Array:
        log10_n0, log10_s0, gamma = parameters
        ln_ratio = jnp.log(flux) - LN10 * log10_s0
        return log10_n0 - log10_s0 - (gamma * ln_ratio + jnp.exp(ln_ratio)) / LN10


class CustomCounts(Counts):
    """Your own counts.

    Args:
        function: `function(flux, **parameters)`, written in JAX: dN/dS per deg² per Jy at an array
            of fluxes in Jy. It should be smooth between the nodes; put a node at any kink.
        parameters: The value of each parameter, by name. A fit starts from them.
        bounds: The flat prior of each parameter. A fit needs one for each that is not fixed.
    """

    function: Callable[..., Array] = eqx.field(static=True)
    panel_width = 0.35

    def __init__(
        self,
        function: Callable[..., Array],
        nodes: Sequence[Scalar],
        parameters: Mapping[str, float],
        *,
        bounds: Bounds | None = None,
        fixed: Sequence[int | str] = (),
    ) -> None:
        super().__init__(nodes, list(parameters), parameters, bounds, fixed)
        self.function = function
        flux = np.geomspace(self.nodes[0], self.nodes[-1], 200)
        trial = function(jnp.asarray(flux), **parameters)
        if not isinstance(trial, jax.core.Tracer) and not np.all(np.isfinite(trial) & (trial >= 0)):
            raise InputError("the counts function must be finite and not negative between nodes.")

    def log10_shape(self, flux: Array, parameters: Array) -> Array:
        dnds = self.function(flux, **dict(zip(self.names, parameters, strict=True)))
        return jnp.log10(dnds + 1e-100)  # keeps the gradient finite where a cut-off underflows


def dnds_at(counts: Counts, flux: np.ndarray) -> np.ndarray:
    """`counts.dnds` between the end nodes, outside JAX: it compiles once, or not at all."""
    if isinstance(counts, NodeCounts):
        return 10 ** (counts.interpolation()(np.log(flux)) @ np.asarray(counts.values))
    return np.asarray(_dnds(counts, flux))


_dnds = jax.jit(Counts.dnds)


def flux_label(flux: float) -> str:
    """A flux in Jy as a person would write it: "45 mJy"."""
    for scale, unit in ((1.0, "Jy"), (1e-3, "mJy"), (1e-6, "µJy")):
        if abs(flux) >= 0.9995 * scale:
            return f"{flux / scale:.4g} {unit}"
    return f"{flux / 1e-9:.4g} nJy"


def _in_jy(flux: ArrayLike | str) -> Array:
    if isinstance(flux, str):
        return jnp.asarray(to_value(flux, "Jy", "flux"))
    return jnp.asarray(flux.to_value("Jy") if hasattr(flux, "to_value") else flux)


def _checked_nodes(nodes: Sequence[Scalar]) -> tuple[float, ...]:
    flux = tuple(to_positive(node, "Jy", "each of the nodes") for node in nodes)
    require_at_most(len(flux), MAX_NODES, "nodes", "a map seldom constrains more than 15")
    if len(flux) < 2 or np.any(np.diff(np.log(flux)) < 0.01):
        listed = ", ".join(map(flux_label, flux))
        raise InputError(f"nodes must be two or more fluxes, rising by 1% or more, not [{listed}].")
    return flux


def _index(key: int | str, names: tuple[str, ...], argument: str) -> int:
    if isinstance(key, str) and key in names:
        return names.index(key)
    if isinstance(key, int | np.integer) and 0 <= key < len(names):
        return int(key)
    raise InputError(
        f"`{argument}` names {key!r}: use an index from 0 to {len(names) - 1}, or one of "
        f"{', '.join(names)}."
    )


def _checked_values(values: Values, names: tuple[str, ...]) -> Array:
    if isinstance(values, Mapping):
        if set(values) != set(names):
            raise InputError(f"`parameters` must be {', '.join(names)}, not {', '.join(values)}.")
        values = [values[name] for name in names]
    traced = any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(values))
    try:
        array = (jnp if traced else np).asarray(values, dtype=float)
    except (TypeError, ValueError):
        raise InputError(f"the values of the counts must be numbers, not {values!r}.") from None
    if array.shape != (len(names),):
        raise InputError(
            f"the counts need {len(names)} values, for {', '.join(names)}, but have {array.size}."
        )
    if not traced and not np.isfinite(array).all():
        raise InputError(f"the values of the counts must be finite, not {array.tolist()}.")
    return array if traced else jax.device_put(array)


def _checked_bounds(
    bounds: Bounds | None, names: tuple[str, ...]
) -> tuple[tuple[float, float] | None, ...]:
    checked: list[tuple[float, float] | None] = [None] * len(names)
    if bounds is None:
        return tuple(checked)
    if not isinstance(bounds, Mapping) and len(bounds) != len(names):
        raise InputError(f"`bounds` needs {len(names)} [low, high] pairs, but has {len(bounds)}.")
    for key, pair in bounds.items() if isinstance(bounds, Mapping) else enumerate(bounds):
        index = _index(key, names, "bounds")
        if np.shape(pair) != (2,) or not np.isfinite(pair).all() or not pair[0] < pair[1]:
            raise InputError(
                f"the bounds of {names[index]} must be a finite [low, high] pair, not {pair!r}."
            )
        checked[index] = (float(pair[0]), float(pair[1]))
    return tuple(checked)
