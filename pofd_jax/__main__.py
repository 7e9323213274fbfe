"""`python -m pofd_jax` is the `pofd` command."""

from pofd_jax.cli import main

if __name__ == "__main__":
    main()
