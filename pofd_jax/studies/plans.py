"""Planned maps as a study takes them."""

from collections.abc import Sequence

from pofd_jax.errors import InputError
from pofd_jax.maps.prepare import with_confusion
from pofd_jax.maps.skymap import PlannedMap
from pofd_jax.physics.counts import Counts


def checked_plans(counts: Counts, maps: PlannedMap | Sequence[PlannedMap]) -> list[PlannedMap]:
    """The maps as a list, once they and the counts are seen to describe a whole survey."""
    if not isinstance(counts, Counts) or counts.parameters is None:
        raise InputError(
            "a planned survey needs the true counts: give them `log10_dnds` or `parameters`."
        )
    if len(counts.fixed) == len(counts.names):
        raise InputError("every parameter of the counts is fixed, so none has an error: free one.")
    plans = list(maps) if isinstance(maps, Sequence) else [maps]
    if not plans:
        raise InputError("there are no maps: give at least one.")
    for plan in plans:
        if not isinstance(plan, PlannedMap):
            raise InputError(
                f"{getattr(plan, 'name', plan)!r} is not a planned map: give it an area, a pixel "
                "size, a beam and a noise or depth instead of data."
            )
        if not plan.has_pixel:
            raise InputError(f'{plan.name} needs its pixel size: give it, like pixel = "6 arcsec".')
    return [with_confusion(plan, counts) for plan in plans]
