"""A first configuration for a map, from its headers and its pixels."""

from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from pofd_jax.config.document import FILL_IN, comment, entries, path_from
from pofd_jax.errors import InputError
from pofd_jax.files import MapDescription, describe_map, estimate_noise, read_map
from pofd_jax.files.noise_estimate import robust_rms
from pofd_jax.maps.filters import Filter
from pofd_jax.maps.prepare import prepare
from pofd_jax.maps.prepared import PreparedMap
from pofd_jax.maps.primary_beam import EXAMPLE
from pofd_jax.maps.radial_rms import radial_rms_notes
from pofd_jax.maps.skymap import Map
from pofd_jax.physics.beam import GaussianBeam
from pofd_jax.physics.counts import flux_label
from pofd_jax.physics.presets import preset_beam

_ROUND_FLUXES = np.outer(10.0 ** np.arange(-15, 15), [1, 2, 5]).ravel()
_INNER_NODES = 6  # at most
_HIGHPASS_BEAMS = 20
_LEAST_KEPT = 0.6  # of the pixels, for a filter to be worth its loss at the edges
_TO_FILL_IN = {
    "hdu": "the map's extension (pofd init --hdu NAME then fills in the rest)",
    "unit": "the map's unit, such as Jy/beam, MJy/sr or Jy/pixel",
    "wavelength": "the map's frequency, such as 1.4 GHz",
    "pixel": "the size of a pixel, such as 6 arcsec",
    "beam": "a width, a preset or a file",
}
_CLOSING = """\
# Circles to leave out, such as nearby galaxies; or a DS9 file, as in exclude = "holes.reg":
# exclude = [{ ra = "215.6 deg", dec = "-0.39 deg", radius = "3 arcmin" }]

# The background limits the faintest node, which the map alone does not.
# [priors]
# background = { firas = "250 um" }

[fit]
sampler = "nuts"  # or "none", for just the best fit and its Gaussian errors
errors = "calibrated"
min_ess = 400
seed = 0
"""


def starter_config(file: Path, folder: Path | None, hdu: str | None = None) -> str:
    """Commented TOML for a configuration in `folder`; with None its paths are absolute."""
    about = describe_map(file, hdu=hdu)
    if fault := about.problems.get("file") or (hdu is not None and about.problems.get("hdu")):
        raise InputError(fault)
    lines = [*entries({"file": path_from(folder, file)}), *_from_headers(about)]
    if about.problems:
        nodes = _nodes_if_known(file, about)
        lines += ['# Where the file has no noise map: noise = "9 mJy/beam", the rms of one pixel.']
    else:
        sky = _read(file, about)
        prepared, filter_lines = _with_filter(sky)
        lines += _about_noise(sky, about) + filter_lines
        lines += [line for note in radial_rms_notes(sky) for line in comment(note)]
        nodes = entries({"nodes": _nodes(prepared)})
    opening = [
        *comment(f"A first configuration for {file.name}. Check it, then run `pofd fit` on it."),
        "",
        "[counts]",
        'model = "broken_power_law"',
        "# From well below the map's rms to above its brightest pixel. No source lies outside.",
    ]
    return "\n".join([*opening, *nodes, "", "[[maps]]", *lines, _CLOSING])


def _from_headers(about: MapDescription) -> list[str]:
    beam, source = None, None
    if about.beam is not None:
        beam, source = _gaussian(about.beam), "The beam that the header states."
        if about.restored:
            beam["pixel_window"] = False
            source += " A radio image samples it, and does not average it over a pixel."
    elif about.preset is not None:
        beam = {"preset": about.preset}
        source = f"The published beam of {about.instrument} at {about.band} um."
    known = {"hdu": about.hdu if len(about.extensions) > 1 else None, "unit": about.unit}
    lines = []
    for key, wanted in _TO_FILL_IN.items():
        if key in about.problems:
            lines += comment(about.problems[key])
            if key == "beam":
                lines += [
                    '# Like { fwhm = "18 arcsec" }, { preset = "spire-250" } or { file = "" }'
                ]
            lines += entries({key: f"{FILL_IN}: {wanted}"})
        elif key == "beam" and source:
            lines += comment(f"{source} A measured one is better: {{ file = ... }}.")
            lines += entries({key: beam})
        else:
            lines += entries({key: known.get(key)})
    if about.primary_beam is not None:
        lines += comment(
            f"By {about.primary_beam}, the map was corrected for a primary beam. Give it:"
        )
        lines += comment(EXAMPLE)
    found = about.companions
    noise = [role for role in ("error", "variance", "weight") if role in found][:1]
    others = [role for role in ("coverage", "jackknife", "mask") if role in found]
    return lines + entries({role: found[role] for role in noise + others})


def _gaussian(beam: GaussianBeam) -> dict[str, Any]:
    major, minor = (f"{width[0]:.6g} arcsec" for width in (beam.major, beam.minor))
    shape = {} if major == minor else {"minor": minor, "angle": f"{beam.angle:.6g} deg"}
    return {"fwhm": major, **shape}


def _read(file: Path, about: MapDescription, **given: Any) -> Map:
    published = None if about.beam or not about.preset else preset_beam(about.preset)
    return read_map(file, **{"hdu": about.hdu, "beam": published, **given})


def _about_noise(sky: Map, about: MapDescription) -> list[str]:
    if about.companions.keys() - {"mask"}:
        return []
    if sky.fit_noise:
        advice = (
            "The rms of a pixel cannot be measured from this map, so the fit leaves it free. Faint "
            "sources look like noise: give it if you can. With confusion, it is about"
        )
    else:
        advice = "The fit measures the rms of a pixel from the map. If you know it, give it:"
    return comment(advice) + comment(f'noise = "{_typeable(sky.noise)}/beam"')


def _typeable(flux: float) -> str:
    return flux_label(flux).replace("µ", "u")


def _with_filter(sky: Map) -> tuple[PreparedMap, list[str]]:
    """A high-pass, and smoothing where noise dominates, if the noise is white and the map large."""
    scale = float(f"{_HIGHPASS_BEAMS * sky.beam.fwhm / 60:.1g}")
    options: dict[str, Any] = {"smooth": "beam", "highpass": f"{scale:g} arcmin"}
    lines = comment("A high-pass removes large-scale structure; smoothing suits a noisy map.")
    with suppress(InputError):
        white = estimate_noise(sky.data, pixel=sky.pixel, beam=sky.beam)
        if white**2 < _rms(sky.data) ** 2 / 3:
            options["smooth"] = "none"
        prepared = prepare(replace(sky, filter=Filter(**options)))
        if sum(zone.pixels for zone in prepared.zones) > _LEAST_KEPT * np.isfinite(sky.data).sum():
            return prepared, lines + entries({"filter": options})
    return prepare(sky), lines + comment(entries({"filter": options})[0])


def _rms(values: np.ndarray) -> float:
    used = values[np.isfinite(values)]
    used = used[:: len(used) // 1_000_000 + 1]
    return robust_rms(used - np.median(used))


def _nodes(sky: PreparedMap) -> list[str]:
    """One far below the rms, a ladder up to where few sources remain, and one above them all."""
    assert sky.values is not None and sky.labels is not None
    rms = _rms(sky.values[sky.labels == 0]) or sky.zones[0].noise
    values = sky.values[sky.labels >= 0]
    values -= np.median(values)
    few = min(int(2 * sky.beam_pixels), len(values) - 1)  # the pixels of about three sources
    crowded = -np.partition(-values, few)[few]
    start, stop, last = np.searchsorted(_ROUND_FLUXES, [0.7 * rms, crowded, 1.5 * values.max()])
    stop = max(stop, start + 1)
    inner = range(start, stop, -((start - stop) // _INNER_NODES))
    chosen = [start - 3, *inner, max(last, inner[-1] + 2)]
    return [_typeable(flux) for flux in _ROUND_FLUXES[chosen]]


def _nodes_if_known(file: Path, about: MapDescription) -> list[str]:
    """Without the beam, only a map in Jy/beam says what its fluxes are."""
    mark = entries({"nodes": f"{FILL_IN}: a list of rising fluxes, each with its unit"})
    per_beam = about.unit is not None and "beam" in about.unit
    if about.hdu is None or not (per_beam or about.stated_unit is None):
        return ['# Like ["1 mJy", "10 mJy", "20 mJy", "50 mJy", "100 mJy", "1 Jy"]', *mark]
    stand_ins = {"pixel": 1.0, "beam": GaussianBeam(3.0), "noise": 1.0, "coverage": False}
    sky = _read(file, about, unit=about.unit or "Jy/beam", **stand_ins)
    nodes = entries({"nodes": _nodes(prepare(sky))})
    return nodes if per_beam else ["# If the map is in Jy/beam:", f"# {nodes[0]}", *mark]
