"""A whole fit: maps in, result out."""

from collections.abc import Sequence

from pofd_jax.errors import InputError
from pofd_jax.inference.priors import Prior
from pofd_jax.inference.solve import Errors, Solution, solve
from pofd_jax.maps.prepare import prepare
from pofd_jax.maps.prepared import PreparedMap
from pofd_jax.maps.skymap import Map
from pofd_jax.physics.counts import Counts


def prepare_observed(maps: Map | Sequence[Map]) -> list[PreparedMap]:
    maps = list(maps) if isinstance(maps, Sequence) else [maps]
    for sky in maps:
        if not isinstance(sky, Map):
            raise InputError(
                f"a fit needs observed maps, but {getattr(sky, 'name', sky)!r} has no data: give "
                "it a file, or simulate it first."
            )
    return [prepare(sky) for sky in maps]


def solve_maps(
    counts: Counts, maps: Map | Sequence[Map], priors: Sequence[Prior], errors: Errors
) -> Solution:
    return solve(counts, prepare_observed(maps), priors, errors)
