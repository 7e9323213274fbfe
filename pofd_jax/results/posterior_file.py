"""posterior.nc: the draws, laid out as ArviZ reads them."""

from typing import TYPE_CHECKING, Any

import numpy as np

from pofd_jax.inference.draws import Draws
from pofd_jax.results.summary import printable

if TYPE_CHECKING:
    from xarray import DataTree

_DIMENSIONS = {
    "log10_dnds": "node",
    "parameters": "parameter",
    "noise": "zone",
    "offset": "map",
    "colours": "colour",
}
_UNITS = {"log10_dnds": "log10(deg-2 Jy-1)", "offset": "Jy/beam"}


def posterior_tree(variables: dict[str, tuple[Any, np.ndarray]], draws: Draws) -> "DataTree":
    """Each variable is its labels, and its values with a row for each draw of each chain."""
    import xarray as xr

    chains, length, _ = draws.theta.shape
    steps = {"chain": np.arange(chains), "draw": np.arange(length)}
    arrays, coords = {}, dict(steps)
    for name, (labels, values) in variables.items():
        dimension = _DIMENSIONS.get(name, f"{name}_label")
        coords[dimension] = np.array([printable(x) if isinstance(x, str) else x for x in labels])
        attrs = {"units": _UNITS[name]} if name in _UNITS else {}
        arrays[name] = (("chain", "draw", dimension), values.reshape(chains, length, -1), attrs)
    posterior = xr.Dataset(arrays, coords, {"inference_library": "pofd_jax"})
    posterior["node"].attrs["units"] = "Jy"
    stats = {name: (("chain", "draw"), np.asarray(each)) for name, each in draws.stats.items()}
    return xr.DataTree.from_dict({"posterior": posterior, "sample_stats": xr.Dataset(stats, steps)})
