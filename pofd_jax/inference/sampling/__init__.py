"""Draws from a posterior."""

from pofd_jax.inference.sampling.run import Sampler, check_sampling, sample

__all__ = ["Sampler", "check_sampling", "sample"]
