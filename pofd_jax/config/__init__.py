"""The TOML configuration that every command reads."""
