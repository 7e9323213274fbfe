"""Simulated skies. Shares no numerics with the forward model, since each checks the other."""

from pofd_jax.simulation.survey import SimulatedMap, simulate

__all__ = ["SimulatedMap", "simulate"]
