"""The summary of a fit."""

from pofd_jax.records.values import Summary


def is_fixed(summary: Summary) -> bool:
    """Whether the counts of a fit had no free parameter, so that it only tests them."""
    return not any(each["free"] for each in summary["parameters"]["counts"])
