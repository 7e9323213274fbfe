"""The TOML configuration that every command reads."""

from pofd_jax.config.load import Config, load_config

__all__ = ["Config", "load_config"]
