"""A map in memory, and a map that is only planned.

Both take quantities, strings or bare numbers, and hold plain numbers in the package's own units.
"""

from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass, field, replace
from functools import cached_property
from itertools import pairwise
from typing import Any, TypeVar

import astropy.units as u
import numpy as np

from pofd_jax.errors import InputError
from pofd_jax.limits import MAX_PIXELS, require_at_most
from pofd_jax.maps.applied import applied_kernel
from pofd_jax.maps.convolution import median_noise
from pofd_jax.maps.correlation_fit import measure_correlation
from pofd_jax.maps.extended import extended
from pofd_jax.maps.filters import Filter
from pofd_jax.maps.kernel import Kernel
from pofd_jax.maps.noise_correlation import (
    Autocorrelation,
    checked_correlation,
    filtered_white_noise,
    stated_correlation,
)
from pofd_jax.maps.primary_beam import PrimaryBeam
from pofd_jax.maps.window import noise_per_depth, windowed_beam
from pofd_jax.physics.bandpass import Bandpass
from pofd_jax.physics.beam import Beam, ChoppedBeam
from pofd_jax.quantities import pixel_area, pixel_matrix, to_positive, to_wavelength

ARCSEC2_PER_DEG2 = 3600.0**2
_LARGEST_SOURCE = 20  # beams
_AnyMap = TypeVar("_AnyMap", bound="Map | PlannedMap")


@dataclass(frozen=True, eq=False)
class Map:
    """An observed map, before filtering.

    One that is filtered already has that `filter` with `applied=True`, and the rms of its pixels.

    Attributes:
        data: A 2-D array in Jy/beam, or a Quantity that converts. NaN marks pixels not to use.
        pixel: The pixel size, or the 2×2 matrix from (column, row) to (east, north), in arcsec.
        noise: The true rms of one pixel (Jy/beam): one value, or an array like `data`. Pixels
            where it is zero, negative or NaN are masked.
        noise_correlation: "auto" measures it from the map. Else "none" for white noise, "beam" if
            its autocorrelation is the beam, or a `NoiseCorrelation` or a dict of its arguments.
        fit_noise: Whether the noise is free. None frees it in all but the survey's deepest zone.
        fit_offset: Whether the zero level is free. If not, the map's own mean is taken as zero.
        band, field: For a fit of several bands: maps of one field are histogrammed together.
        wavelength: In µm, or a frequency; by default that of the beam's preset, or else None.
        bandpass: A `Bandpass`, for a luminosity function. Without one, fluxes are at `wavelength`.
        notes: What the user should know about how the map was read.

    Example:
        >>> pixels = np.random.default_rng(0).normal(0, 0.009, (100, 100))
        >>> beam = pofd.GaussianBeam("18 arcsec")
        >>> pofd.Map(pixels, pixel="6 arcsec", noise="8 mJy/beam", beam=beam).noise
        0.008
    """

    data: Any = field(repr=False)
    _: KW_ONLY
    pixel: Any
    beam: Beam
    noise: Any = field(repr=False)
    filter: Filter | None = None
    fit_noise: bool | None = None
    fit_offset: bool = True
    name: str = "map"
    wcs: Any = field(default=None, repr=False)
    notes: Sequence[str] = ()
    _source_size: float | None = field(default=None, repr=False)  # that of the counts in use
    band: str | None = None
    field: str | None = None
    noise_correlation: Any = "auto"
    wavelength: Any = None
    bandpass: Bandpass | None = None

    def __post_init__(self) -> None:
        _check_parts(self)
        _set(self, pixel=pixel_matrix(self.pixel), notes=tuple(self.notes))
        _set(self, wavelength=self.wavelength or preset_wavelength(self.beam))
        data = self._image(self.data, "data")
        if np.ndim(self.noise) == 0:
            _set(self, data=data, noise=to_positive(self.noise, "Jy/beam", f"{self.name}: noise"))
            return
        noise = self._image(self.noise, "noise")
        if noise.shape != data.shape:
            raise InputError(
                f"{self.name}: the noise has shape {noise.shape} and the data {data.shape}: "
                "give the noise on the map's own pixels."
            )
        bad = np.isfinite(data) & ~(np.isfinite(noise) & (noise > 0))
        if count := np.count_nonzero(bad):
            data = np.where(bad, np.nan, data)
            note = f"{count:,} pixels were masked because their noise is zero, negative or NaN."
            _set(self, notes=(*self.notes, note))
        _set(self, data=data, noise=noise)

    @cached_property
    def autocorrelation(self) -> Autocorrelation:
        """That of the noise on these pixels. It is measured, if it must be, at its first use."""
        if self.noise_correlation != "auto":
            return stated_correlation(self.noise_correlation, self.beam, self.pixel)
        if self.applied_kernel is not None:
            return filtered_white_noise(self.applied_kernel.weights)
        given = self.data, self.noise, self.pixel, self.beam
        return measure_correlation(*given, source_size=self._source_size).correlation

    @cached_property
    def applied_kernel(self) -> Kernel | None:
        """That of a filter which the pixels have been through already."""
        if self.filter is None or not self.filter.applied:
            return None
        noise = median_noise(self.data, self.noise)
        return applied_kernel(self.beam, self.pixel, self.filter, noise)

    @property
    def pixel_beam(self) -> Beam:
        """The response of a pixel of `data` to a source of 1 Jy, with the pixel window in it."""
        kernel = self.applied_kernel
        point = windowed_beam(self.beam, self.pixel) if kernel is None else kernel.beam
        return extended(point, self._source_size)

    def _image(self, given: Any, what: str) -> np.ndarray:
        """A native float array in Jy/beam. Single precision stays so, and nothing is copied."""
        what = f"{self.name}: {what}"
        try:
            values = np.asarray(given)
        except ValueError:
            values = np.asarray(given, object)
        if values.ndim != 2 or values.dtype.kind not in "fiu":
            raise InputError(
                f"{what} must be a 2-D array of real numbers, not one of shape {values.shape} "
                f"and type {values.dtype}."
            )
        require_at_most(values.size, MAX_PIXELS, f"pixels in {self.name}", "cut it into fields")
        single = values.dtype.kind == "f" and values.dtype.itemsize <= 4
        values = values.astype(np.float32 if single else np.float64, copy=False)
        if np.any(mask := getattr(given, "mask", False)):
            values = np.where(mask, np.nan, values)
        if isinstance(given, u.Quantity) and (factor := self._to_jy_beam(given.unit, what)) != 1:
            values = values * factor
        return values

    def _to_jy_beam(self, unit: u.UnitBase, what: str) -> float:
        for per_beam in (unit, unit * u.beam):
            if per_beam.is_equivalent(u.Jy):
                return float(per_beam.to(u.Jy))
        for element, area in ((u.arcsec**2, 1.0), (u.pix, pixel_area(self.pixel))):
            if (unit * element).is_equivalent(u.Jy):
                if self.beam.area < 0.1 * self.beam.fwhm**2:
                    raise InputError(
                        f"{what} is in {str(unit)!r}, and a beam that integrates to "
                        f"{self.beam.area:.3g} arcsec² cannot convert that: give the beam's area."
                    )
                return float((unit * element).to(u.Jy)) * self.beam.area_on(self.pixel) / area
        raise InputError(
            f"{what} is in {str(unit)!r}, which does not convert to Jy/beam: calibrate it first."
        )


@dataclass(frozen=True, kw_only=True)
class Tier:
    """A deeper part in the middle of a planned map.

    Attributes:
        area: Its area (deg²), with the tiers inside it.
        noise: The rms of one of its pixels before filtering (Jy/beam).
        depth: A point source's 1σ there (Jy), instead of `noise`.
    """

    area: Any
    noise: Any = None
    depth: Any = None

    def __post_init__(self) -> None:
        _set(self, area=to_positive(self.area, "deg2", "a tier's area"))
        _read_noise_or_depth(self, "a tier")


@dataclass(frozen=True, kw_only=True)
class LargeScaleNoise:
    """Noise whose power is the white noise's × (1 + (scale / knee)^slope), up to the map's size.

    Attributes:
        knee: The wavelength at which it has as much power as the white noise (arcsec).
    """

    knee: Any
    slope: float = 2.0

    def __post_init__(self) -> None:
        _set(self, knee=to_positive(self.knee, "arcsec", "the large-scale noise's knee"))
        _set(self, slope=to_positive(self.slope, "", "the large-scale noise's slope"))


@dataclass(frozen=True, kw_only=True, eq=False)
class PlannedMap:
    """A square map that does not exist yet.

    Attributes:
        noise: The rms of one pixel before filtering (Jy/beam), outside the tiers.
        depth: The 1σ of a point source's best-fitting flux (Jy), without confusion, instead of
            `noise`. It is turned into `noise` and then holds None, in the tiers too.
        noise_correlation: As for `Map`, but never "auto". None is white noise, as "none" is, and
            leaves a fit of a simulated map to find that out.
        area: That of the whole map (deg²); nominally 1.
        pixel: As for `Map`. Without it the beam has no pixel window, and `pixel` holds a nominal
            third of the beam's width.
        tiers: Deeper parts, each inside the one before.
        assumed: Which figures are assumed, in words. Forecasts and validations repeat them.
        band, field, bandpass: As for `Map`. The maps of one field share their middle.
        wavelength: In µm, or a frequency. It stays None unless it is given.
        primary_beam: A `PrimaryBeam` about the map's middle, where `noise` and `depth` then hold.

    Example:
        >>> beam = pofd.preset_beam("spire-250")
        >>> pofd.PlannedMap(beam=beam, pixel="6 arcsec", area="1 deg2", depth="3 mJy").shape
        (600, 600)
    """

    beam: Beam
    noise: Any = None
    depth: Any = None
    area: Any = None
    pixel: Any = None
    filter: Filter | None = None
    fit_noise: bool | None = None
    fit_offset: bool = True
    name: str = "map"
    tiers: Sequence[Tier] = ()
    large_scale_noise: LargeScaleNoise | None = None
    assumed: Sequence[str] = ()
    _nominal_pixel: np.ndarray | None = field(default=None, repr=False)  # survives `replace`
    _source_size: float | None = field(default=None, repr=False)
    band: str | None = None
    field: str | None = None
    noise_correlation: Any = None
    wavelength: Any = None
    primary_beam: Any = None
    bandpass: Bandpass | None = None

    def __post_init__(self) -> None:
        _set(self, tiers=(self.tiers,) if isinstance(self.tiers, Tier) else tuple(self.tiers))
        remarks = [self.assumed] if isinstance(self.assumed, str) else self.assumed
        _set(self, assumed=tuple(map(str, remarks)))
        _check_parts(self)
        _read_noise_or_depth(self, self.name)
        area = 1.0 if self.area is None else to_positive(self.area, "deg2", f"{self.name}: area")
        if self.pixel is None or not self.has_pixel:
            self._refuse_what_needs_a_pixel()
            nominal = pixel_matrix(self.beam.fwhm / 3)
            _set(self, area=area, pixel=nominal, _nominal_pixel=nominal)
        else:
            _set(self, area=area, pixel=pixel_matrix(self.pixel))
        if self.primary_beam is not None:
            _set(self, primary_beam=PrimaryBeam.of(self.primary_beam).for_plan(self.pixel))
        tiers = tuple(Tier(area=tier.area, noise=self._noise_of(tier)) for tier in self.tiers)
        _set(self, noise=self._noise_of(self), depth=None, tiers=tiers)
        for outer, inner in pairwise([area, *(tier.area for tier in tiers)]):
            if inner >= outer:
                raise InputError(
                    f"{self.name}: a tier of {inner:g} deg² does not fit inside {outer:g} deg²: "
                    "give the whole map's area, and list the tiers from the widest inwards."
                )
        if min(self.tier_shapes()[-1]) < 1:
            raise InputError(
                f"{self.name}: the map or one of its tiers has no pixels, at "
                f"{np.sqrt(pixel_area(self.pixel)):g} arcsec each: check the areas' units."
            )

    @cached_property
    def autocorrelation(self) -> Autocorrelation:
        """That of the noise on the map's pixels."""
        return stated_correlation(self.noise_correlation, self.beam, self.pixel)

    @property
    def source_beam(self) -> Beam:
        """The response to a source of 1 Jy, before the pixel window."""
        return extended(self.beam, self._source_size)

    @property
    def has_pixel(self) -> bool:
        """False if the pixel is only nominal."""
        return self.pixel is not self._nominal_pixel

    @property
    def shape(self) -> tuple[int, int]:
        """Rows and columns."""
        return self._rectangle(self.area)

    def tier_shapes(self) -> list[tuple[int, int]]:
        """The rows and columns of the whole map, then of each tier."""
        return [self.shape, *(self._rectangle(tier.area) for tier in self.tiers)]

    def noise_map(self) -> float | np.ndarray:
        """Each pixel's rms without large-scale noise: one value, or an array, NaN if unused."""
        if not self.tiers and self.primary_beam is None:
            return self.noise
        rows, columns = self.shape
        require_at_most(rows * columns, MAX_PIXELS, f"pixels in {self.name}", "plan less area")
        noise = np.full(self.shape, self.noise)
        for tier in self.tiers:
            height, width = self._rectangle(tier.area)
            top, left = (rows - height) // 2, (columns - width) // 2
            noise[top : top + height, left : left + width] = tier.noise
        if self.primary_beam is not None:
            noise /= self.primary_beam.about_middle(self.shape, self.pixel)
        return noise

    def _rectangle(self, area: float) -> tuple[int, int]:
        side = round(float(np.sqrt(area * ARCSEC2_PER_DEG2 / pixel_area(self.pixel))))
        return side, side

    def _noise_of(self, part: "PlannedMap | Tier") -> float:
        if part.depth is None:
            return part.noise
        white = part.depth * noise_per_depth(self.beam, self.pixel)
        return white / self.autocorrelation.depth_factor(self.beam, self.pixel)

    def _refuse_what_needs_a_pixel(self) -> None:
        needs = {
            "a filter": bool(self.filter),
            "a depth": self.depth or any(tier.depth for tier in self.tiers),
            "a pixel_window": self.beam.pixel_window,
            "large_scale_noise": self.large_scale_noise is not None,
            "noise_correlation": self.noise_correlation not in (None, "none"),
        }
        for what, asked in needs.items():
            if asked:
                raise InputError(
                    f'{self.name}: {what} needs the pixel size: give it, like pixel = "6 arcsec".'
                )


def observed_area(sky: Map) -> float:
    """That of its pixels that hold data, in arcsec²."""
    return float(np.isfinite(sky.data).sum() * pixel_area(sky.pixel))


def preset_wavelength(beam: Beam | None) -> float | None:
    """In µm, if the beam is a preset."""
    return getattr(beam.beam if isinstance(beam, ChoppedBeam) else beam, "wavelength", None)


def with_source_size(sky: _AnyMap, size: float | None) -> _AnyMap:
    """The map, responding to the sources of counts that have this `source_size` (arcsec)."""
    if getattr(sky, "_source_size", size) == size:
        return sky
    if size and size > _LARGEST_SOURCE * sky.beam.fwhm:
        raise InputError(
            f"{sky.name}: a source_size of {size:g} arcsec is over {_LARGEST_SOURCE} times its "
            f"beam, {sky.beam.fwhm:.3g} arcsec: check the unit, or use a map of lower resolution."
        )
    return replace(sky, _source_size=size)


def _set(frozen: object, **values: Any) -> None:
    for name, value in values.items():
        object.__setattr__(frozen, name, value)


def _check_parts(sky: Map | PlannedMap) -> None:
    parts: list[tuple[str, object, type, str]] = [
        ("beam", sky.beam, Beam, 'GaussianBeam("18 arcsec")')
    ]
    for what, label, example in (("band", sky.band, '"250"'), ("field", sky.field, '"north"')):
        if label is not None:
            parts.append((what, label, str, example))
    if sky.filter is not None:
        parts.append(("filter", sky.filter, Filter, 'Filter(smooth="beam")'))
    if sky.bandpass is not None:
        parts.append(("bandpass", sky.bandpass, Bandpass, "Bandpass(wavelength, response)"))
    if isinstance(sky, PlannedMap):
        parts += [
            ("each tier", tier, Tier, 'Tier(area="1 deg2", depth="2 mJy")') for tier in sky.tiers
        ]
        if (excess := sky.large_scale_noise) is not None:
            parts.append(
                ("large_scale_noise", excess, LargeScaleNoise, 'LargeScaleNoise(knee="5 arcmin")')
            )
    for what, part, kind, example in parts:
        if not isinstance(part, kind):
            raise InputError(
                f"{sky.name}: {what} must be a {kind.__name__}, like {example}, not {part!r}."
            )
    if sky.wavelength is not None:
        _set(sky, wavelength=to_wavelength(sky.wavelength, f"{sky.name}: wavelength"))
    planned = isinstance(sky, PlannedMap)
    if planned and sky.filter is not None and sky.filter.applied:
        raise InputError(
            f"{sky.name}: a planned map has not been filtered yet: leave `applied` out of its "
            "filter, and give the noise before filtering."
        )
    correlation = checked_correlation(sky.noise_correlation, sky.name, planned=planned)
    _set(sky, noise_correlation=correlation)


def _read_noise_or_depth(part: PlannedMap | Tier, name: str) -> None:
    if (part.noise is None) == (part.depth is None):
        raise InputError(
            f"{name} needs one of noise (the rms of a pixel) and depth (a point source's 1σ), "
            f"not noise={part.noise!r} and depth={part.depth!r}."
        )
    key = "noise" if part.depth is None else "depth"
    _set(part, **{key: to_positive(getattr(part, key), "Jy/beam", f"{name}: {key}")})
