"""Draws from a posterior."""

from pofd_jax.inference.sampling.run import compile_ahead, sample

__all__ = ["compile_ahead", "sample"]
