"""Simulated skies. Shares no numerics with the forward model, since each checks the other."""

from importlib import import_module
from typing import Any

_HOMES = {"SimulatedMap": "pofd_jax.simulation.survey", "simulate": "pofd_jax.model.simulate"}


def __getattr__(name: str) -> Any:
    """Users' programs import these names from here, though `simulate` lies in a higher layer."""
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(_HOMES[name]), name)
