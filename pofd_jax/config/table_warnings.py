"""What can be said against a configuration's tables of counts before a fit."""

from collections.abc import Sequence

from pofd_jax.config.catalogues import CatalogueCounts
from pofd_jax.config.load import Config
from pofd_jax.files.counts_table import tabulated_counts
from pofd_jax.files.text import read_table
from pofd_jax.maps.confusion import mismatch_warning
from pofd_jax.maps.skymap import Map
from pofd_jax.results.published import PUBLISHED


def table_warnings(config: Config, maps: Sequence[Map]) -> list[str]:
    """For [counts] `file` and [report] `compare`: unlikely units, and a map that disagrees."""
    given = config.resolved()
    files = {name: False for name in given["report"].get("compare", ()) if name not in PUBLISHED}
    if given["counts"]["model"] == "table":
        files[given["counts"]["file"]] = True
    first_band = [sky for sky in maps if sky.band == maps[0].band]
    found = config.counts.warnings(first_band) if isinstance(config.counts, CatalogueCounts) else []
    for file, as_model in files.items():
        counts = tabulated_counts(read_table(file), file, as_model=as_model)
        rows = slice(None) if counts.is_limit is None else ~counts.is_limit
        flux, log10_dnds = counts.flux[rows], counts.log10_dnds[rows]
        found += counts.doubts
        for sky in first_band if len(flux) > 1 else ():
            if warning := mismatch_warning(flux, log10_dnds, sky, f"the table {file}"):
                found.append(warning)
                break
    return found
