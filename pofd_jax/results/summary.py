"""Names that have moved to `records.values`."""

from pofd_jax.records.values import Summary, plain

__all__ = ["Summary", "plain"]
