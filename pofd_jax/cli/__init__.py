"""The `pofd` command."""

from pofd_jax.cli.app import main

__all__ = ["main"]
