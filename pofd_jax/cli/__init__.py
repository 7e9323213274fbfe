"""The `pofd` command."""

from pofd_jax.cli.app import main, run

__all__ = ["main", "run"]
