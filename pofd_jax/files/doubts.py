"""The warning for a table whose units may not be those that it was read in."""

import warnings
from collections.abc import Iterable


class UnitsWarning(UserWarning):
    """A table as it was read is far from any known sky, or leaves a unit in doubt."""


def warn_of(doubts: Iterable[str]) -> None:
    for doubt in doubts:
        warnings.warn(doubt, UnitsWarning, stacklevel=1)
