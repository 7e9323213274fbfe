"""The versions that a result records."""

import platform
from importlib import metadata

_PACKAGES = ("pofd_jax", "jax", "jaxlib", "numpyro", "optax", "arviz", "astropy", "numpy", "scipy")


def versions() -> dict[str, str]:
    found = {"python": platform.python_version()}
    for name in _PACKAGES:
        try:
            found[name] = metadata.version(name)
        except metadata.PackageNotFoundError:
            found[name] = "unknown"
    return found
