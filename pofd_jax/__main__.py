"""`python -m pofd_jax` is the `pofd` command."""

from pofd_jax.cli import run

if __name__ == "__main__":
    run()
