"""What can be said against a configuration's tables, before any long work."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from pofd_jax.config.catalogues import CatalogueCounts
from pofd_jax.config.load import Config
from pofd_jax.files.counts_table import tabulated_counts
from pofd_jax.files.spectrum_table import tabulated_power
from pofd_jax.files.text import read_table
from pofd_jax.maps.confusion import mismatch_warning
from pofd_jax.maps.planned_map import PlannedMap
from pofd_jax.maps.skymap import Map, wavelength_of
from pofd_jax.results.published import PUBLISHED, published_at

_FACTOR = 30.0  # models differ from published counts by a few, and wrong units by 1,000 or more


def table_warnings(config: Config, maps: Sequence[Map | PlannedMap]) -> list[str]:
    """Unlikely units in any table, and counts that disagree with the first band's sky.

    That sky is the observed maps, or for planned ones the published counts at their wavelength.
    """
    given = config.resolved()
    first_band = [sky for sky in maps if sky.band == maps[0].band]
    observed = [sky for sky in first_band if isinstance(sky, Map)]
    found = config.counts.warnings(observed) if isinstance(config.counts, CatalogueCounts) else []
    for file, as_model in _counts_files(given).items():
        counts = tabulated_counts(read_table(file), file, as_model=as_model)
        rows = slice(None) if counts.is_limit is None else ~counts.is_limit
        curve, where = (counts.flux[rows], counts.log10_dnds[rows]), f"the table {file}"
        found += counts.doubts
        if len(curve[0]) > 1 and observed:
            mismatches = (mismatch_warning(*curve, sky, where) for sky in observed)
            found.append(next(filter(None, mismatches), ""))
        elif as_model and not counts.doubts:
            found.append(_against_published(*curve, first_band[0], where))
    for section, key in (("clustering", "power_spectrum"), ("checks", "clustering")):
        if file := given.get(section, {}).get(key):
            found += tabulated_power(read_table(file), file).doubts
    return [*dict.fromkeys(filter(None, found))]


def _counts_files(given: dict[str, Any]) -> dict[str, bool]:
    """Each table of counts, and whether it is read as a model."""
    files = {name: False for name in given["report"].get("compare", ()) if name not in PUBLISHED}
    for counts in (given["report"].get("truth"), given["counts"]):
        if counts and counts["model"] == "table":
            files[counts["file"]] = True
    return files


def _against_published(
    flux: np.ndarray, log10_dnds: np.ndarray, sky: Map | PlannedMap, where: str
) -> str:
    """A warning if the counts are 30 times off published ones at most of the fluxes they share."""
    for name in published_at(wavelength_of(sky))[:1]:
        other = PUBLISHED[name]
        own = np.interp(np.log(other["flux"]), np.log(flux), log10_dnds, np.nan, np.nan)
        gaps = own - other["log10_dnds"]
        gaps = gaps[np.isfinite(gaps)]
        if gaps.size and abs(gap := np.median(gaps)) > np.log10(_FACTOR):
            return (
                f"The counts in {where} are {abs(gap):.1f} dex {'above' if gap > 0 else 'below'} "
                f"those of {other['label']}. Unless its heading says otherwise, a table is read in "
                'Jy, and per deg² per Jy: head it like "flux (mJy), dN/dS (1/deg2/mJy)". If its '
                "units are right, check its wavelength."
            )
    return ""
