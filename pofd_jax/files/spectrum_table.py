"""Tables of the clustering's power, as P(k) or as C_l."""

import re
from typing import NamedTuple

import astropy.units as u
import numpy as np
from astropy.table import Column, Table

from pofd_jax.errors import InputError
from pofd_jax.files.table_units import stated_unit
from pofd_jax.files.text import column_numbers, column_values, find_column
from pofd_jax.physics.spectrum import ARCMIN_PER_RADIAN

_WAVENUMBERS, _MULTIPOLES = ("k", "ktheta", "kθ"), ("l", "ell", "multipole", "multipolel", "leff")
_POWERS = ("power", "p", "pk", "pktheta", "pkθ", "cl", "cell")
_WEIGHTED = {  # what multiplies C_l
    ("dl", "dell", "ll1cl2pi", "ll1cl2π"): lambda ell: ell * (ell + 1) / (2 * np.pi),
    ("l2cl2pi", "l2cl2π"): lambda ell: ell**2 / (2 * np.pi),
    ("lcl",): lambda ell: ell,
}
_PLAUSIBLE = 1e-5, 1e10  # Jy²/sr, for the highest power; the far-infrared background has 1e4 to 1e7
_FINEST = 100.0  # cycles per arcmin: a scale of 0.6″


class TabulatedPower(NamedTuple):
    """k (cycles per arcmin), P(k) (Jy²/sr), and why the units may not be those assumed."""

    k: np.ndarray
    power: np.ndarray
    doubts: tuple[str, ...] = ()


def tabulated_power(table: Table, where: str) -> TabulatedPower:
    """The spectrum in a table. On a flat sky P(k) = C_l at l = 2π k, per radian."""
    if table.colnames == ["col1", "col2"]:
        table = Table(table, names=("k", "power"))
    scales = find_column(table, _WAVENUMBERS + _MULTIPOLES)
    powers = find_column(table, _POWERS + sum(_WEIGHTED, ()))
    if scales is None or powers is None:
        raise InputError(
            f"{where} has the columns {', '.join(map(repr, table.colnames))}: call the two to be "
            "used 'k' and 'power', or 'l' and 'C_l', with any unit in brackets after the name."
        )
    per_k = 2 * np.pi * ARCMIN_PER_RADIAN
    by_multipole = find_column(table, _WAVENUMBERS) is None
    k = column_values(scales, "") / per_k if by_multipole else column_values(scales, "1/arcmin")
    kept = k != 0 if by_multipole else np.ones(len(k), bool)  # the monopole is no fluctuation
    key = re.sub(r"[\W_]", "", powers.name.lower())
    weight = next((each for names, each in _WEIGHTED.items() if key in names), None)
    k, power = k[kept], _in_jy2_per_sr(powers, weight is not None)[kept]
    if weight is not None:
        power = power / weight(k * per_k)
    doubts = []
    if not _PLAUSIBLE[0] < power.max(initial=0) < _PLAUSIBLE[1]:
        doubts.append(f"its power reaches {power.max(initial=0):.2g} Jy²/sr")
    if stated_unit(scales) is None and not by_multipole and k.max(initial=0) > _FINEST:
        doubts.append(f"its k reaches {k.max():.3g} cycles per arcmin, as multipoles would")
    if not doubts:
        return TabulatedPower(k, power)
    if stated_unit(powers) is None or (stated_unit(scales) is None and not by_multipole):
        cause = "does not state its units"
    else:
        cause = f"has its power in {str(powers.unit)!r}"
    doubt = (
        f"{where} {cause}, and as it was read is far from any known sky: "
        f'{", and ".join(doubts)}. Head its columns like "k (1/deg), power (MJy2/sr)" or '
        '"l, C_l (Jy2/sr)", and tell mJy from MJy.'
    )
    return TabulatedPower(k, power, (doubt,))


def _in_jy2_per_sr(column: Column, weighted: bool) -> np.ndarray:
    """l² C_l is a variance of the intensity, so it is printed in (Jy/sr)² too."""
    unit = stated_unit(column)
    if weighted and unit is not None and unit.is_equivalent("Jy2/sr2"):
        return column_numbers(column) * unit.to("Jy2/sr2")
    if (
        unit is not None
        and not isinstance(unit, u.UnrecognizedUnit)
        and {u.K, u.mK, u.uK, u.nW, u.W} & set(getattr(unit, "bases", ()))
    ):
        raise InputError(
            f"the column {column.name!r} is in {str(unit)!r}, which does not convert to Jy2/sr "
            "without the band's frequency and shape: convert it."
        )
    return column_values(column, "Jy2/sr")
