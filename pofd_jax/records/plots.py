"""What a summary keeps only to be drawn: curves, histograms and pictures of the maps."""

import base64
import zlib

import numpy as np

from pofd_jax.records.values import Summary

UNUSED = 255
"""In a picture of a map, the code of a pixel that was not used."""


def picture_levels(picture: Summary, codes: np.ndarray) -> np.ndarray:
    """The deflections (Jy/beam, about the bulk of the pixels) that these codes stand for."""
    low, high = np.arcsinh(picture["stretch"])
    return picture["width"] * np.sinh(low + (high - low) * codes / (UNUSED - 1))


def pack_image(image: np.ndarray) -> Summary:
    data = base64.b64encode(zlib.compress(image.tobytes(), 1)).decode()
    return {"shape": list(image.shape), "dtype": image.dtype.str, "zlib_base64": data}


def unpack_image(packed: Summary) -> np.ndarray:
    data = zlib.decompress(base64.b64decode(packed["zlib_base64"]))
    return np.frombuffer(data, packed["dtype"]).reshape(packed["shape"])
