"""The columns of a catalogue of galaxies, and the units that they or their names state."""

import re
from collections.abc import Mapping
from typing import Any

import astropy.units as u
from astropy.table import Table

from pofd_jax.errors import InputError
from pofd_jax.files.columns import name_and_unit
from pofd_jax.files.table_units import stated_unit, table_unit

_JANSKYS = re.compile(r"(?i)(?<![a-z])(?:milli|micro|[munµμ])?jy(?![a-z])")


def columns_called(table: Table, wanted: str) -> list[str]:
    """Those of this name, whatever their case. "flux" is also "flux (mJy)" or "flux_mJy"."""
    if wanted in table.colnames:
        return [wanted]
    if same := [each for each in table.colnames if each.lower() == wanted.lower()]:
        return same[:1]
    name, unit = name_and_unit(wanted)
    headings = {each: name_and_unit(each) for each in table.colnames}
    return [
        each
        for each, (own, own_unit) in headings.items()
        if own.lower() == name.lower() and unit in (None, own_unit)
    ]


def unit_of(
    table: Table, heading: str, default: u.UnitBase, given: str | None, owner: str
) -> u.UnitBase:
    """That of the column, of its name and of `flux_unit` (`given`), which must all agree."""
    name, text = name_and_unit(heading)
    if text is None and (inside := _JANSKYS.search(name)):  # as in "S250mJy" or "S_mJy_250"
        text = inside[0]
    own = stated_unit(table[heading])
    if own is not None and text is not None and table_unit(text) is None:
        text = None  # a remark, as in "flux (total)"
    named, asked = (None if each is None else _parse(each) for each in (text, given))
    stated = [each for each in (own, named, asked) if each is not None]
    if re.match(r"(?i)log|l[gn][ _(]", name) and not isinstance(own, u.LogUnit):
        raise InputError(f"{owner}: {heading} is named as a logarithm: give the fluxes themselves.")
    if not stated and "jy" in name.lower():
        raise InputError(
            f'{owner}: cannot tell the unit in the name {heading!r}: write it like "flux (mJy)".'
        )
    if not stated and default == u.Jy and (other := _other_flux_unit(table.meta)):
        raise InputError(
            f"{owner}: {heading} has no unit, and the comments or header speak of {other}: give "
            f'the column its unit, or a name like "{heading}_{other}".'
        )
    for unit in stated:
        if not unit.is_equivalent(default):
            raise InputError(
                f"{owner}: {heading} is in {str(unit)!r}, which does not convert to {default}: "
                "correct the unit, or convert the column."
            )
    if own is not None and named is not None and own != named:
        raise InputError(f"{owner}: {heading} has the unit {own}, unlike its name: correct one.")
    if asked is not None and asked != stated[0]:
        raise InputError(
            f"{owner} says that {heading} is in {stated[0]}, not {given}: leave out flux_unit."
        )
    return stated[0] if stated else default


def _other_flux_unit(meta: Mapping[str, Any]) -> str | None:
    """A multiple of the jansky that a table's notes name, unless as a surface brightness."""
    notes = re.sub(r"(?i)mjy\W*sr", "", " ".join(map(str, meta.values())))
    return next((each for each in _JANSKYS.findall(notes) if each.lower() != "jy"), None)


def _parse(text: str) -> u.UnitBase:
    return table_unit(str(text)) or u.Unit(text, parse_strict="silent")
