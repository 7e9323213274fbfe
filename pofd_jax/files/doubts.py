"""The warning for a table whose units may not be those that were assumed."""

import warnings
from collections.abc import Iterable


class UnitsWarning(UserWarning):
    """A table leaves a unit unsaid, and as it was read is far from any known sky."""


def warn_of(doubts: Iterable[str]) -> None:
    for doubt in doubts:
        warnings.warn(doubt, UnitsWarning, stacklevel=1)
