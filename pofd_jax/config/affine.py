"""A one-band set-up for pofd_affine, as a configuration."""

import math
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from pofd_jax.config.document import FILL_IN, comment, dump_toml, path_from
from pofd_jax.config.fields import locate
from pofd_jax.errors import InputError
from pofd_jax.files import describe_map
from pofd_jax.files.text import read_text

_NUMERICAL = "pofd chooses its own grids and bins"
_NOT_CARRIED = {
    **dict.fromkeys(
        ("bin_data", "fftsize", "ninterp", "nbeamhist", "beam_histogram", "minbeamval"), _NUMERICAL
    ),
    "exp_conf": "the confusion noise follows from the counts",
    "wisdom_file": "pofd does not use FFTW",
    **dict.fromkeys(("verbose", "ultraverbose", "verbosity"), "it does not affect the fit"),
    "sigmaprior": "each zone's noise is free, with a flat prior",
    "regularize_alpha": "the nearest is `smoothness` under [priors], which has another form",
}
_PRIORS = {"cfirbprior": ("background", "Jy/deg2"), "poissonprior": ("shot_noise", "Jy2/deg2")}


def convert_affine(init: Path, spec: Path, folder: Path | None) -> tuple[str, list[str]]:
    """TOML for a configuration in `folder`, and a sentence for each thing left behind."""
    counts, left = _counts(init)
    datasets, options = [], {}
    for place, line in _lines(spec):
        key, equals, rest = (part.strip() for part in line.partition("="))
        if not equals or not rest:
            raise InputError(f"{place}: {line!r} is not like `name= value`: is this the spec file?")
        if key.lower() == "dataset":
            datasets.append((place, rest.split()))
        else:
            options[key.lower()] = place, rest
    if not datasets:
        raise InputError(f"{spec} has no `dataset=` line: give the spec file after the init file.")

    def switch(key: str) -> bool:
        return _truth(*options.pop(key)) if key in options else False

    shared: dict[str, Any] = {"fit_noise": switch("fit_sigma") or "sigmaprior" in options}
    shared |= {"fit_offset": False, "mask": False if switch("ignore_mask") else None}
    if shared["fit_noise"]:
        left.append("fit_sigma: each zone has its own free noise, not one shared multiplier.")
    if not switch("mean_sub"):
        left.append("mean_sub= false: each map's own mean is taken as zero.")
    maps = [_map(place, words, spec.parent, folder) | shared for place, words in datasets]
    fit: dict[str, Any] = {}
    if any(len(words) == 4 for _, words in datasets):
        fit["errors"] = "beam_area"
        left.append('the last number of a dataset: errors = "beam_area" takes it from the beam.')
    if "seed" in options:
        place, seed = options.pop("seed")
        if not re.fullmatch("[0-9]+", seed):
            raise InputError(f"{place}: the seed must be a whole number, not {seed!r}.")
        fit["seed"] = int(seed) % 2**63
    priors = {}
    for key, (name, unit) in _PRIORS.items():
        if key in options:
            place, text = options.pop(key)
            mean, sigma = _numbers(place, text.split(), (2,), "a mean and a width")
            priors[name] = {"mean": f"{mean:.12g} {unit}", "sigma": f"{sigma:.12g} {unit}"}
    left += [f"{key}: {_NOT_CARRIED.get(key, 'it is not a known option')}." for key in options]
    text = dump_toml(
        {"counts": counts, "maps": maps, "priors": priors, "fit": fit},
        f"Converted from {init.name} and {spec.name}, whose fluxes are taken to be in Jy.",
    )
    remarks = [line for each in left for line in comment(f"Not carried over: {each}")]
    return "\n".join([text, *remarks, ""]) if left else text, left


def _lines(path: Path) -> Iterator[tuple[str, str]]:
    for number, line in enumerate(read_text(path).split("\n"), 1):
        if text := re.sub(r"(^|\s)[#%].*", "", line).strip():
            yield f"{path}, line {number}", text


def _numbers(place: str, words: list[str], lengths: tuple[int, ...], wanted: str) -> list[float]:
    try:
        numbers = [float(word) for word in words]
    except ValueError:
        numbers = []
    if len(numbers) not in lengths or not all(map(math.isfinite, numbers)):
        raise InputError(f"{place}: expected {wanted}, not {' '.join(words)!r}.")
    return numbers


def _truth(place: str, text: str) -> bool:
    if text.lower() not in ("true", "yes", "t", "y", "1", "false", "no", "f", "n", "0"):
        raise InputError(f"{place}: expected true or false, not {text!r}.")
    return text[0].lower() in "ty1"


def _counts(init: Path) -> tuple[dict[str, Any], list[str]]:
    """Rows are: flux, log10 dN/dS, the scatter of the walkers (0 fixes a knot), and the limits."""
    wanted = "an init file's knot: a flux, log10 dN/dS, and perhaps a scatter and limits"
    rows = [_numbers(place, line.split(), (2, 3, 4, 5), wanted) for place, line in _lines(init)]
    if rows and len(rows[0]) == 3 and sum(rows[0]) == len(rows) - 1 and rows[0][0] > rows[1][0]:
        raise InputError(f"{init} is for two bands: only a one-band set-up can be converted.")
    if len(rows) < 2:
        raise InputError(f"{init} has {len(rows)} knots: give two or more, one to a line.")
    nodes = [f"{row[0]:.12g} Jy" for row in rows]
    fixed = [index for index, row in enumerate(rows) if row[2:3] == [0]]
    named = {node: row[3:] for node, row in zip(nodes, rows, strict=True) if len(row) == 5}
    counts = {
        "model": "spline",
        "nodes": nodes,
        "log10_dnds": [row[1] for row in rows],
        "bounds": list(named.values()) if len(named) == len(rows) else named or None,
        "fixed": fixed or None,
    }
    return counts, [
        f"the lower limit {row[3]:g} at {row[0]:g} Jy: `bounds` needs both limits."
        for row in rows
        if len(row) == 4
    ]


def _map(place: str, words: list[str], home: Path, folder: Path | None) -> dict[str, Any]:
    if len(words) not in (3, 4):
        raise InputError(
            f"{place}: a one-band dataset is a map, its noise, a beam and perhaps a number, not "
            f"{' '.join(words)!r}. Two bands cannot be converted."
        )
    noise, *_ = _numbers(place, words[1::2], (1, 2), "numbers after the map and after the beam")
    # pofd_affine looks in the folder it is run from, which is usually that of the spec file.
    file, beam = (
        locate(name, Path() if not (home / name).exists() and Path(name).exists() else home)
        for name in words[::2]
    )
    no_scale = "pixel" in describe_map(file).problems
    return {
        "file": path_from(folder, file),
        "unit": "Jy/beam",
        "pixel": f"{FILL_IN}: the size of a pixel, such as 6 arcsec" if no_scale else None,
        "noise": f"{noise:.12g} Jy/beam",
        "beam": {"file": path_from(folder, beam), "normalise": False, "pixel_window": False},
    }
