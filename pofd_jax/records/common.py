"""What the summaries of all kinds of result share."""

from collections.abc import Sequence

from pofd_jax.records.values import Summary

CLIP = 5.0
"""The clipped confusion noise leaves out the sources brighter than this many times itself."""


def survey_area(maps: Sequence[Summary]) -> float:
    """That of described maps (deg²), with each field counted once and not once a band."""
    return sum(sky["area"] for sky in maps if sky.get("band") == maps[0].get("band"))
