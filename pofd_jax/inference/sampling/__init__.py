"""Draws from a posterior."""

from pofd_jax.inference.sampling.run import sample

__all__ = ["sample"]
