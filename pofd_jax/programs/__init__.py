"""Compiled programs, and the store that keeps them between runs."""

from pofd_jax.programs.program import Program, default_device, repeated
from pofd_jax.programs.store import LABELS, Store

__all__ = ["LABELS", "Program", "Store", "default_device", "repeated"]
