"""For `checks/arguments.py`, until it takes its types from `records`."""

from typing import Any, TypeAlias

Summary: TypeAlias = Any
