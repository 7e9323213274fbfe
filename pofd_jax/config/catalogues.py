"""A simulated catalogue as a model of the counts, to test against maps."""

from collections.abc import Sequence
from os import PathLike
from pathlib import Path

import equinox as eqx
import numpy as np
from astropy.table import Table

from pofd_jax.errors import InputError
from pofd_jax.files.galaxies import Galaxies
from pofd_jax.maps.confusion import mismatch_warning
from pofd_jax.maps.skymap import Map, observed_area
from pofd_jax.physics.counts import BrokenPowerLaw
from pofd_jax.quantities import ARCSEC2_PER_DEG2, Scalar, to_positive
from pofd_jax.simulation.catalogue import count_fluxes, render_catalogue

_FEWEST = 1000  # galaxies
_SMALL = 0.25  # the maps' area over the catalogue's, beyond which its own scatter matters


class CatalogueCounts(BrokenPowerLaw):
    """Those of a catalogue, which were counted over an `area` in deg²."""

    area: float = eqx.field(static=True)

    def __init__(self, counts: BrokenPowerLaw, area: float, source_size: Scalar | None) -> None:
        super().__init__(counts.nodes, counts.values, fixed=counts.fixed, source_size=source_size)
        self.area = area

    def warnings(self, maps: Sequence[Map]) -> list[str]:
        """Of a test against these maps, of one band."""
        curve = np.array(self.nodes), np.asarray(self.values)
        found = [w for sky in maps if (w := mismatch_warning(*curve, sky, "the catalogue"))][:1]
        if (ratio := sum(map(observed_area, maps)) / ARCSEC2_PER_DEG2 / self.area) > _SMALL:
            found.append(
                f"The catalogue's {self.area:.3g} deg² give it a scatter of its own, which the "
                f"test leaves out: even for a true model χ² may be {1 + ratio:.2g} times too high. "
                "Use a larger catalogue, or a table of its model's counts."
            )
        return found


def read_catalogue(
    catalogue: str | PathLike | Table,
    *,
    flux_column: str = "flux",
    flux_unit: str | None = None,
    area: Scalar | None = None,
    source_size: Scalar | None = None,
) -> BrokenPowerLaw:
    """The counts of a simulated catalogue, all fixed, so that a fit tests them against a map.

    They are the most likely power laws between six nodes a decade. Positions are not used for
    clustering: give the fit a `Clustering` for that.

    Args:
        catalogue: A FITS, ECSV, CSV or text file, or a table, with a row for each galaxy.
        flux_unit: That of a flux column which states none, even in its name; by default Jy.
        area: That of the catalogue (deg²). Without it, the galaxies are counted well inside the
            outline of the columns `ra` and `dec` (degrees).
    """
    if not isinstance(catalogue, Table) and not (
        isinstance(catalogue, str | PathLike) and Path(catalogue).expanduser().is_file()
    ):
        raise InputError(f"there is no catalogue at {catalogue}: give a file or an astropy Table.")
    galaxies = Galaxies(catalogue, flux_column, flux_unit)
    if area is not None:
        counted = count_fluxes(galaxies.fluxes(), to_positive(area, "deg2", "the catalogue's area"))
    elif galaxies.has_positions():
        counted = render_catalogue(galaxies, None)
    else:
        next(galaxies.fluxes(), None)  # which refuses a file that cannot be read
        raise InputError(
            f"{galaxies.name} has no columns ra and dec to find its area by: give `area`, like "
            '"2 deg2".'
        )
    if (number := counted.histogram.sum()) < _FEWEST or np.count_nonzero(counted.histogram) < 20:
        inside = "" if area is not None else " well inside its outline"
        raise InputError(
            f"{galaxies.name} has {number:,.0f} galaxies{inside}, and counts need {_FEWEST:,} or "
            "more, over a range of fluxes: give a larger catalogue, or its `area`."
        )
    return CatalogueCounts(counted.counts(None), counted.area, source_size)
