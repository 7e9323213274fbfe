"""Beams: the response f(east, north) to a source of unit flux, as a function of offset (arcsec)."""

from abc import ABC, abstractmethod
from collections.abc import Sequence

import numpy as np
from scipy import ndimage, signal

from pofd_jax.errors import InputError
from pofd_jax.quantities import Scalar, pixel_area, pixel_matrix, to_positive, to_value

FWHM_PER_SIGMA = float(np.sqrt(8 * np.log(2)))
_SAMPLES_PER_FWHM = 10  # at which cubic interpolation of a Gaussian is good to 4e-5


class Beam(ABC):
    """A response that can be evaluated at any offset, and may have negative parts.

    Attributes:
        fwhm: Width of the main lobe (arcsec): that of a circle of the same area.
        radius: Offset beyond which the response is taken as zero (arcsec).
        area: Solid angle that converts surface brightness to Jy/beam (arcsec²). It is the integral
            of the response unless given, and never changes the beam's shape.
        pixel_window: Whether to average the beam over the map's pixel. None averages it, except
            for an image at the map's own pixel size, which is taken to include the average.
    """

    fwhm: float
    radius: float
    area: float
    pixel_window: bool | None

    @abstractmethod
    def __call__(self, east: np.ndarray, north: np.ndarray) -> np.ndarray:
        """The response at these offsets from the source (arcsec)."""


class GaussianBeam(Beam):
    """A round or elliptical Gaussian, or a sum of them, with a peak of 1.

    Args:
        fwhm: Full width at half maximum along the major axis; a list for a sum.
        weights: Relative peak of each term of a sum. Negative ones are allowed.
        minor: The same as `fwhm` along the minor axis.
        angle: Position angle of the major axis, east of north (a bare number is in degrees).
    """

    def __init__(
        self,
        fwhm: Scalar | Sequence[Scalar],
        *,
        weights: Sequence[float] | None = None,
        minor: Scalar | Sequence[Scalar] | None = None,
        angle: Scalar = 0.0,
        area: Scalar | None = None,
        pixel_window: bool | None = None,
    ) -> None:
        self.major = _widths(fwhm, "beam fwhm")
        self.minor = self.major if minor is None else _widths(minor, "beam minor")
        peaks = np.ones(1) if weights is None else np.asarray(weights, float)
        if not self.major.shape == self.minor.shape == peaks.shape:
            raise InputError("a sum of Gaussians needs one of the `weights` for each beam width.")
        if not peaks.sum() > 0:
            raise InputError(f"beam weights must add up to more than zero, not {peaks.tolist()}.")
        self.weights = peaks / peaks.sum()
        self.angle = to_value(angle, "deg", "beam angle")
        self.pixel_window = pixel_window
        self.radius = 2.7 * float(max(self.major.max(), self.minor.max()))  # f = 2e-9
        widths = np.sqrt(self.major * self.minor)
        integral = 2 * np.pi * float(self.weights @ widths**2) / FWHM_PER_SIGMA**2
        self.area = integral if area is None else to_positive(area, "arcsec2", "beam area")
        trial = np.geomspace(widths.min() / 8, 2 * widths.max(), 2000)
        half = np.exp2(-((trial[:, None] / widths) ** 2)) @ self.weights
        self.fwhm = float(widths[0] if len(widths) == 1 else trial[np.argmax(half < 0.5)])

    def __call__(self, east: np.ndarray, north: np.ndarray) -> np.ndarray:
        sin, cos = np.sin(np.radians(self.angle)), np.cos(np.radians(self.angle))
        along, across = east * sin + north * cos, east * cos - north * sin
        response = np.zeros(np.shape(along))
        for weight, major, minor in zip(self.weights, self.major, self.minor, strict=True):
            response += weight * np.exp2(-4 * ((along / major) ** 2 + (across / minor) ** 2))
        return response


class ImageBeam(Beam):
    """A beam image at any sampling, interpolated between its pixels and centred on its peak.

    Args:
        image: The beam, in any normalisation.
        pixel: Its pixel size, or the 2×2 matrix from (column, row) to (east, north).
        normalise: Scale the interpolated peak to 1. Without it the values are used as they are.
    """

    def __init__(
        self,
        image: np.ndarray,
        pixel: Scalar | np.ndarray,
        *,
        area: Scalar | None = None,
        pixel_window: bool | None = None,
        normalise: bool = True,
    ) -> None:
        image = np.array(image, float)
        if image.ndim != 2 or not np.isfinite(image).all() or not image.max(initial=0) > 0:
            raise InputError("a beam image must be two-dimensional, finite, with a positive peak.")
        self.pixel = pixel_matrix(pixel)
        self.pixel_window = pixel_window
        zoom = int(np.ceil(_SAMPLES_PER_FWHM / _main_lobe_width(image)))
        fine = _upsample(image, zoom)
        self._spline = ndimage.spline_filter(fine, 3)
        self._to_index = np.linalg.inv(self.pixel / zoom)[::-1]
        self._centre, peak = _find_peak(fine, self._spline)
        scale = 1 / peak if normalise else 1.0
        self._spline *= scale
        self.image = image * scale
        self.fwhm = _main_lobe_width(fine) / zoom * np.sqrt(pixel_area(self.pixel))
        corners = np.array([[0, 0], [0, 1], [1, 0], [1, 1]]) * fine.shape - self._centre
        self.radius = float(np.hypot(*np.linalg.solve(self._to_index, corners.T)).max())
        integral = float(self.image.sum()) * pixel_area(self.pixel)
        self.area = integral if area is None else to_positive(area, "arcsec2", "beam area")

    def __call__(self, east: np.ndarray, north: np.ndarray) -> np.ndarray:
        index = [
            step[0] * np.asarray(east) + step[1] * np.asarray(north) + centre
            for step, centre in zip(self._to_index, self._centre, strict=True)
        ]
        return ndimage.map_coordinates(self._spline, index, order=3, prefilter=False)


def _widths(value: Scalar | Sequence[Scalar], name: str) -> np.ndarray:
    values = value if isinstance(value, list | tuple) or np.ndim(value) else [value]  # type: ignore[arg-type]
    return np.array([to_positive(width, "arcsec", name) for width in values])  # type: ignore[union-attr]


def _main_lobe_width(image: np.ndarray) -> float:
    """Diameter, in pixels, of a circle as large as the part of the main lobe above half maximum."""
    lobes, _ = ndimage.label(image >= image.max() / 2)
    return float(np.sqrt(4 / np.pi * np.count_nonzero(lobes == lobes.flat[image.argmax()])))


def _upsample(image: np.ndarray, zoom: int) -> np.ndarray:
    """Band-limited interpolation, which is what a telescope's beam calls for."""
    fine = np.pad(image, 2)
    if zoom > 1:
        for axis in (0, 1):
            fine = signal.resample(fine, fine.shape[axis] * zoom, axis=axis)
    return fine


def _find_peak(image: np.ndarray, spline: np.ndarray) -> tuple[np.ndarray, float]:
    """The (row, column) and the height of the interpolated maximum."""
    centre = np.array(np.unravel_index(image.argmax(), image.shape), float)
    steps = np.mgrid[-1:1:21j, -1:1:21j].reshape(2, -1)
    for reach in (1.0, 0.1, 0.01):
        trial = centre[:, None] + reach * steps
        heights = ndimage.map_coordinates(spline, trial, order=3, prefilter=False)
        centre = trial[:, heights.argmax()]
    return centre, float(heights.max())
