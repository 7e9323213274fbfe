"""Short digests that tell whether two runs had the same inputs, and the same code."""

import hashlib
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, fields, is_dataclass, replace
from functools import cache
from pathlib import Path
from typing import Any

import jax
import numpy as np

from pofd_jax.maps.planned_map import PlannedMap
from pofd_jax.model.clustering import Clustering
from pofd_jax.model.model import Model, Priors
from pofd_jax.model.placement import Placement, Poisson
from pofd_jax.model.priors import Prior
from pofd_jax.physics.beam import Beam
from pofd_jax.physics.counts import Counts, dnds_at

_NUMERICS = (
    "histograms",
    "inference",
    "maps",
    "model",
    "physics",
    "simulation",
    "spectra",
    "studies",
)


@dataclass(frozen=True)
class ClusteringPrior:
    """The form in which stored digests hold a `Clustering`."""

    sigma: float
    spectrum: Any
    measured: bool = False


def validation_inputs(
    model: Model, priors: Priors, plans: Sequence[PlannedMap], **settings: Any
) -> dict[str, Any]:
    """What identifies a validation, in the order of format version 1.

    Args:
        priors: As the user listed them.
        plans: With the confusion of any matched filter filled in.
        settings: sampler, errors, min_ess, seed and goodness_of_fit.
    """
    bare = tuple(replace(plan, assumed=()) for plan in plans)  # remarks change no realisation
    listed = *(_sampled(each, model.counts) for each in priors), *_as_priors(model.placement)
    sky = {"counts": model.counts, "maps": bare, "priors": listed}
    return sky | settings | {"colours": model.colours.colours}


def _sampled(prior: object, counts: Counts) -> object:
    """A user's own prior is known by its residuals too, since its code may have changed."""
    if not isinstance(prior, Prior) or type(prior).__module__.startswith("pofd_jax."):
        return prior
    aside = counts.with_parameters(counts.values + 0.1 * np.cos(np.arange(len(counts.names))))
    return prior, prior.residuals(counts), prior.residuals(aside)


def _as_priors(placement: Placement) -> list[object]:
    if isinstance(placement, Clustering):
        return [ClusteringPrior(placement.amplitude_sigma or 0.0, placement.spectrum)]
    return [] if isinstance(placement, Poisson) else [placement]


def digest(value: Any) -> str:
    return hashlib.sha256(repr(_described(value)).encode()).hexdigest()[:16]


@cache
def code_digest() -> str:
    """Of the source that a realisation's numbers come from."""
    root = Path(__file__).parents[1]
    files = [path for name in _NUMERICS for path in sorted((root / name).rglob("*.py"))]
    return digest([path.read_text(encoding="utf-8") for path in files])


def _described(value: Any) -> Any:
    """Plain values. Beams and counts may hold a user's code, so they are described by sampling.

    Numbers are rounded to single precision, since machines differ in their last digits.
    """
    if isinstance(value, Beam):
        steps = np.arange(200)
        offsets = np.geomspace(value.fwhm / 20, value.radius, 200) * np.exp(2.4j * steps)
        response = value(offsets.real, offsets.imag).round(9) + 0.0
        return _described([response, value.radius, value.area, value.pixel_window])
    if is_dataclass(value):
        parts = {each.name: getattr(value, each.name) for each in fields(value) if each.compare}
        if isinstance(value, Counts):
            parts["curve"] = dnds_at(value, np.geomspace(value.nodes[0], value.nodes[-1], 50)[1:-1])
        return type(value).__name__, _described(parts)
    if isinstance(value, Mapping):  # so that a new option that is unset changes nothing
        return [(key, _described(each)) for key, each in value.items() if not _unset(each)]
    if isinstance(value, list | tuple):
        return [*map(_described, value)]
    if isinstance(value, np.ndarray | jax.Array | float):
        return [f"{each:.7g}" for each in np.ravel(value).tolist()]
    if value is None or isinstance(value, str | int | np.integer):
        return str(value)
    if callable(value) and hasattr(value, "__name__"):
        return value.__name__
    return type(value).__name__, _described(getattr(value, "__dict__", {}))


def _unset(value: Any) -> bool:
    return value is None or (isinstance(value, tuple) and not value)
