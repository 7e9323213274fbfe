"""The problem that some prepared maps pose: of one band, or of several together."""

from collections.abc import Sequence
from typing import Any

from pofd_jax.inference.joint.problem import build_joint_problem
from pofd_jax.inference.parameters import Values
from pofd_jax.inference.priors import Prior
from pofd_jax.inference.problem import Problem, build_alike, build_problem
from pofd_jax.maps.alignment import BandMap
from pofd_jax.physics.counts import Counts


def problem_of(
    counts: Counts,
    maps: Sequence[Any],
    priors: Sequence[Prior],
    *,
    guide: Values | None = None,
    refine: int = 0,
) -> Problem:
    """As `build_problem`."""
    build = build_joint_problem if _joint(maps) else build_problem
    return build(counts, maps, priors, guide=guide, refine=refine)


def problems_of(
    counts: Counts, surveys: Sequence[Sequence[Any]], priors: Sequence[Prior]
) -> list[Problem]:
    """As `build_alike`."""
    if any(map(_joint, surveys)):
        return [problem_of(counts, maps, priors) for maps in surveys]
    return build_alike(counts, surveys, priors)


def _joint(maps: Sequence[Any]) -> bool:
    return any(isinstance(sky, BandMap) for sky in maps)
