"""What a fit with no settings chooses from a map's pixels, each with its reason in one line."""

import re
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from typing import Any, TypeAlias

import numpy as np
from astropy.coordinates import SkyCoord

from pofd_jax.config.map_files import MapFile
from pofd_jax.errors import InputError
from pofd_jax.files.fits_noise import format_noise
from pofd_jax.histograms.extent import measured_extent
from pofd_jax.maps.convolution import median_noise
from pofd_jax.maps.coordinates import SkyGrid, longitude_latitude
from pofd_jax.maps.filters import STATE_THE_FILTER, Filter
from pofd_jax.maps.noise_correlation import BEAM_LIKE, SMOOTHED
from pofd_jax.maps.prepare import prepare
from pofd_jax.maps.prepared import PreparedMap
from pofd_jax.maps.skymap import Map, observed_area
from pofd_jax.model.spectral import DETECTED, TO_MEASURE
from pofd_jax.physics.background import FIRAS_RELATIVE_ERROR, firas_background
from pofd_jax.physics.counts import flux_label
from pofd_jax.physics.presets import preset_beam
from pofd_jax.quantities import pixel_area
from pofd_jax.spectra.survey import spectrum_of

Choice: TypeAlias = tuple[dict[str, Any] | None, str]
"""The keys that were chosen, if any, and why."""

_HIGHPASS_BEAMS = 20
_LEAST_KEPT = 0.6  # of the pixels, for a filter to be worth its loss at the edges
_NOISY = 1 / 3  # the noise's share of the variance above which smoothing pays
_GALACTIC_PLANE = 10.0  # degrees of latitude
_CLUSTER = re.compile(r"(?i)\bcluster\b|^(abell|aco|macs|rxc|rx ?j|zwcl|spt-?cl)|^a ?s?\d{3,4}\b")
_COLOUR_SOURCES = 30  # above the brighter of two colour nodes
_COLOUR_RANGE = 2.5  # the least ratio of two colour nodes
_SAMPLE = 1_000_000  # pixels
_SAME_AREA = 0.01
_FEW_BEAMS = 10_000  # squares of the FWHM


def describe_conversion(file: MapFile, sky: Map) -> str | None:
    """The beam's area that turned the map into Jy/beam. None if it was per beam already."""
    if "beam" in (unit := str(file.table.get("unit", "beam"))).lower():
        return None
    area = sky.beam.area_on(sky.pixel)
    said = f"{unit}, turned into Jy/beam with a beam area of {area:.0f} arcsec²"
    usual = preset_beam(file.about.preset).area if file.about.preset else area
    if abs(usual / area - 1) < _SAME_AREA:
        return f"{said}."
    return (
        f"{said}, where that of {file.about.preset} is {usual:.0f}. Every flux scales with it: "
        "give the one that the map was calibrated with, as the beam's `area`."
    )


def describe_noise(file: MapFile, sky: Map, remedy: str) -> str:
    """Where the noise came from. `remedy` names the way to give it."""
    level = format_noise(median_noise(sky.data, sky.noise))
    if sky.fit_noise:
        return (
            f"left free, as the map cannot tell it from the sky ({level} together), which weakens "
            f"the faint counts: give {remedy}."
        )
    roles = [role for role in ("error", "variance", "weight") if role in file.companions]
    if "noise" in file.given:
        raised = file.given.get("primary_beam")
        origin = "as given and raised by the primary beam" if raised else "as given"
    elif roles:
        origin = f"from its {roles[0]} map"
    else:
        origin = f"measured from the {'jackknife' if 'jackknife' in file.companions else 'map'}"
    return f"{level} in a typical pixel, {origin}."


def sign_of_a_filter(file: MapFile, sky: Map) -> str | None:
    """What shows that the map was filtered already, if anything does."""
    smoothed = sky.autocorrelation.width(sky.beam, sky.pixel) > SMOOTHED
    return file.about.filtered or ("its noise, which is wider than the beam," if smoothed else None)


def choose_filter(file: MapFile, sky: Map) -> Choice:
    """A high-pass if the map has room for one, and smoothing where white noise dominates."""
    if evidence := sign_of_a_filter(file, sky):
        return None, (
            f"none, as by {evidence} the map was filtered already, which biases the counts. "
            + STATE_THE_FILTER
        )
    if sky.autocorrelation.width(sky.beam, sky.pixel) > BEAM_LIKE:
        return None, "none, as the noise is as wide as the beam, like an interferometer's."
    scale = f"{float(f'{_HIGHPASS_BEAMS * sky.beam.fwhm / 60:.1g}'):g} arcmin"
    keys: dict[str, Any] = {"highpass": scale}
    highpass = f"a high-pass at {scale} against cirrus and clustering"
    if (prepared := _filtered(sky, keys)) is None:
        keys, prepared = {}, prepare(sky)
        highpass = "no high-pass, as the map is too small for one"
    share = min(1.0, (prepared.zones[0].noise / measured_extent(prepared).rms[0]) ** 2)
    smoothing = f"no smoothing, as noise is only {share:.0%} of the variance"
    if sky.fit_noise:
        smoothing = "no smoothing, as the noise is not known"
    elif share > _NOISY and _filtered(sky, {"smooth": "beam"} | keys):
        keys = {"smooth": "beam"} | keys
        smoothing = f"smoothing by the beam, as noise is {share:.0%} of the variance"
    elif share > _NOISY:
        smoothing = "no smoothing, which would cost too much of the map"
    return keys or None, f"{highpass}; {smoothing}."


def _filtered(sky: Map, keys: dict[str, Any]) -> PreparedMap | None:
    """None if the filter costs too many pixels."""
    with suppress(InputError):
        prepared = prepare(replace(sky, filter=Filter(**keys)))
        if sum(zone.pixels for zone in prepared.zones) > _LEAST_KEPT * np.isfinite(sky.data).sum():
            return prepared
    return None


def choose_background(wavelength: float | None, unfit: str | None, remedy: str) -> Choice:
    """The FIRAS prior, unless `unfit` says what `no_blank_field` found."""
    if wavelength is None:
        return None, (
            f"no prior, as the wavelength is not known. If it is from 125 to 2000 um, {remedy} "
            "brings FIRAS's."
        )
    try:
        mean = firas_background(wavelength)
    except InputError:
        return None, "no prior, as FIRAS did not measure it at this wavelength."
    if unfit:
        return None, f"no prior, as FIRAS's is that of a blank field, and {unfit}."
    return {"firas": f"{wavelength:.6g} um"}, (
        f"FIRAS's {mean:.2g} MJy/sr ± {FIRAS_RELATIVE_ERROR:.0%} at {wavelength:.4g} um, which "
        "limits the sources that are too faint to measure."
    )


def choose_clustering(
    skies: Sequence[Map], unfit: str | None, no_background: bool, filtered: bool
) -> Choice:
    """The halo model if these maps, of the first band and with their filters, show clustering.

    Args:
        no_background: Whether their wavelength is known, and has no background prior.
        filtered: Whether any was filtered already.
    """
    if not skies:
        return None, "none, as no map could be read yet."
    if filtered:
        return None, "none, as a filter that is not stated passes for clustering."
    bare = [replace(sky, band=None, field=None) for sky in skies]
    found = spectrum_of(bare, [*map(prepare, bare)], TO_MEASURE, DETECTED)
    if found is None:
        return None, "none, as the maps hold too few scales to measure it."
    if found.fit.spectrum is None:
        beams = sum(observed_area(sky) / sky.beam.fwhm**2 for sky in skies)
        caution = ", though so small a map can hide it, and it would inflate the counts"
        return None, f"none, as the power spectrum shows none{caution * int(beams < _FEW_BEAMS)}."
    if unfit:
        return None, f"none, as the halo model is that of a blank field, and {unfit}."
    if no_background:
        return None, (
            "none, though the power spectrum shows some: the halo model needs a background prior, "
            "so add both to the configuration."
        )
    return {"measure": True, "model": "halo"}, (
        f"the halo model, as the power spectrum shows clustering, with {found.share():.0%} of the "
        "variance of the shot noise."
    )


def no_blank_field(file: MapFile, sky: Map | None) -> str | None:
    """Why the map's sources need not add up to the cosmic background, if anything says so."""
    about, name = file.about, file.path.name
    if about.target and _CLUSTER.search(about.target):
        return f"{name} is of a cluster, {about.target!r}"
    if (grid := SkyGrid.of(about.wcs)) and about.shape:
        middle = grid.directions((np.array([about.shape[::-1]]) - 1) / 2)
        place = SkyCoord(*longitude_latitude(middle), unit="deg")
        if abs(latitude := float(place.galactic.b.deg[0])) < _GALACTIC_PLANE:
            return f"{name} lies in the Galactic plane, at b = {latitude:.1f} deg"
    if sky is None or file.wavelength is None or not sky.beam.area > 0:
        return None
    with suppress(InputError):
        values = sky.data[:: sky.data.size // _SAMPLE + 1]
        values = values[np.isfinite(values)].astype(float)
        # Bright sources lift the mean above the median by less than their own intensity.
        least = (values.mean() - np.median(values)) / sky.beam.area * (648_000 / np.pi) ** 2 / 1e6
        if least > (1 + 3 * FIRAS_RELATIVE_ERROR) * firas_background(file.wavelength):
            return f"the bright sources of {name} alone add up to {least:.2g} MJy/sr"
    return None


def choose_colour_nodes(sky: Map, filter: dict[str, Any] | None) -> tuple[list[str], str]:
    """Two if enough sources stand well above the rms of the first band, and else one."""
    prepared = prepare(replace(sky, filter=Filter(**filter or {})))
    assert prepared.values is not None and prepared.labels is not None
    extent, values = measured_extent(prepared), prepared.values[prepared.labels >= 0]
    peak_pixels = max(1.0, 0.3 * sky.beam.fwhm**2 / pixel_area(sky.pixel))
    rank = min(int(_COLOUR_SOURCES * peak_pixels), len(values) - 1)
    bright = -np.partition(-values, rank)[rank] - extent.centre
    faint = 2 * extent.rms[0]
    nodes = [flux_label(float(f"{flux:.1g}")).replace("µ", "u") for flux in (faint, bright)]
    if bright < _COLOUR_RANGE * faint:
        return nodes[:1], "constant, as too few sources are bright enough to show a trend."
    return (
        nodes,
        f"free at {nodes[0]} and {nodes[1]}, as there are bright sources to show a trend.",
    )
