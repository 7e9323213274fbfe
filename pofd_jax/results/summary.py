"""summary.json: strict JSON that a person can read too."""

import base64
import json
import platform
import zlib
from collections.abc import Mapping
from importlib import metadata
from os import PathLike, fspath
from typing import Any, TypeAlias

import astropy.units as u
import numpy as np

Summary: TypeAlias = dict[str, Any]

FORMAT_VERSION = 1
"""Raised only when a key changes its meaning. New keys need no new version."""

_PACKAGES = ("pofd_jax", "jax", "jaxlib", "numpyro", "optax", "arviz", "astropy", "numpy", "scipy")


def plain(value: Any) -> Any:
    """A value as JSON holds it: NaN and infinities become None, paths and quantities text."""
    if value is None or isinstance(value, str | bool | int):
        return value
    if isinstance(value, float):
        return float(value) if np.isfinite(value) else None
    if isinstance(value, Mapping):
        return {str(key): plain(each) for key, each in value.items()}
    if isinstance(value, list | tuple):
        return [plain(each) for each in value]
    if isinstance(value, PathLike):
        return fspath(value)
    if hasattr(value, "tolist") and not isinstance(value, u.Quantity):
        return plain(value.tolist())
    return str(value)


def to_json(value: Any, indent: str = "") -> str:
    """Indented JSON, with each list of numbers on one line."""
    inner = indent + "  "
    if isinstance(value, dict) and value:
        lines = (f"{inner}{json.dumps(key)}: {to_json(each, inner)}" for key, each in value.items())
        return "{\n" + ",\n".join(lines) + f"\n{indent}}}"
    if isinstance(value, list) and value and isinstance(value[0], dict | list | str):
        return "[\n" + ",\n".join(inner + to_json(each, inner) for each in value) + f"\n{indent}]"
    return json.dumps(value, allow_nan=False)


def numbers(values: Any) -> np.ndarray:
    """Stored numbers as an array, with NaN for None."""
    return np.array(values, dtype=float)


def rounded(values: np.ndarray, digits: int = 6) -> list[float]:
    """Fewer digits, for numbers that are only drawn."""
    return [float(f"{value:.{digits}g}") for value in values.tolist()]


def pack_image(image: np.ndarray) -> Summary:
    data = base64.b64encode(zlib.compress(image.tobytes(), 1)).decode()
    return {"shape": list(image.shape), "dtype": image.dtype.str, "zlib_base64": data}


def unpack_image(packed: Summary) -> np.ndarray:
    data = zlib.decompress(base64.b64decode(packed["zlib_base64"]))
    return np.frombuffer(data, packed["dtype"]).reshape(packed["shape"])


def versions() -> dict[str, str]:
    found = {"python": platform.python_version()}
    for name in _PACKAGES:
        try:
            found[name] = metadata.version(name)
        except metadata.PackageNotFoundError:
            found[name] = "unknown"
    return found
