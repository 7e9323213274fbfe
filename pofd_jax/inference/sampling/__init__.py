"""Draws from a posterior."""

from pofd_jax.inference.sampling.run import import_libraries, sample

__all__ = ["import_libraries", "sample"]
