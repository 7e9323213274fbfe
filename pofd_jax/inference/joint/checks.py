"""What the user must be told about a joint fit, and the wide bins that test it."""

import numpy as np

from pofd_jax.inference.joint.problem import JointProblem
from pofd_jax.physics.counts import flux_label

_LOOSE = 0.15  # error of a colour at which a posterior starts to leave its grid
_EMPTY = 1e-4  # pixels expected in a bin that the model takes to be empty


def joint_warnings(problem: JointProblem, expected: np.ndarray, sigma: np.ndarray) -> list[str]:
    """`expected` is the best fit's pixels in each bin, and `sigma` its Gaussian errors."""
    warnings = _loose_colours(problem, sigma)
    observed, last = np.asarray(problem.posterior.observed), problem.model.counts.nodes[-1]
    for field, beam in zip(problem.fields, problem.beams, strict=True):
        maps, extent = problem.maps[field.maps], problem.extents[field.maps.start]
        names = " and ".join(sky.name for sky in maps)
        peak = beam.response[0].max()
        if extent.high > extent.core + 1.2 * last * peak + 5 * max(extent.rms):
            warnings.append(
                f"{maps[0].name}: its brightest pixel would take a source of "
                f"{flux_label(extent.high / peak)}, beyond the last node, {flux_label(last)}. That "
                "biases the bright counts and colours: add a node above it, or exclude the source."
            )
        for sky, own, response in zip(
            maps, problem.extents[field.maps], beam.response, strict=True
        ):
            trough = max(-response.min(), 0) / response.max()
            if own.low < own.core - 8 * max(own.rms) - 2 * trough * own.high:
                warnings.append(
                    f"{sky.name}: its lowest pixel, {flux_label(own.low)}/beam from the map's "
                    "centre, is further below zero than the noise and the beam can explain. Mask "
                    "glitches, and if the map was filtered, give its effective beam."
                )
        unexplained = np.where(expected < _EMPTY, observed, 0)[field.span]
        if unexplained.sum() > 2:
            place = ", ".join(map(flux_label, field.centres()[unexplained.argmax()]))
            warnings.append(
                f"{names}: {unexplained.sum():,.0f} positions read what no source of the model "
                f"would give, most of them about {place} per beam. They widen the colours: exclude "
                "glitches and sources of another kind, and check that the astrometry agrees."
            )
    return warnings


def _loose_colours(problem: JointProblem, sigma: np.ndarray) -> list[str]:
    layout = problem.posterior.layout
    span = layout.span("colours")
    errors = zip(layout.names[span], sigma[span], strict=True)
    if not (loose := [name for name, error in errors if error > _LOOSE]):
        return []
    return [
        f"The maps hardly measure the {'; the '.join(loose)}. The model's grids hold only colours "
        "near the best fit, so those intervals are rough: use fewer colour nodes, or `fixed`."
    ]


def wide_joint_bins(
    problem: JointProblem, expected: np.ndarray, least: float, most: int
) -> np.ndarray:
    """Which bins each wide one holds, shape (bins, wide bins), with `least` beams in each.

    They are slices in brightness, even in the logit of rank, each cut in three by one colour.
    """
    beams = expected.copy()
    for field in problem.fields:
        beams[field.span] /= max(sky.beam_pixels for sky in problem.maps[field.maps])
    total = sum(np.sqrt(beams[span].sum()) for span in problem.spans)
    most = int(min(most, beams.sum() / 200 + 4))
    columns = []
    for field in problem.fields:
        scaled = field.centres() / [min(each.rms) for each in problem.extents[field.maps]]
        for zone in field.zones:
            d, number = scaled[zone], beams[field.span][zone]
            reach = np.log(max(number.sum() / (3 * least) - 1, 1))
            wanted = int(min(most * np.sqrt(number.sum()) / total / 3, 2 * reach + 1))
            cuts = 1 / (1 + np.exp(np.linspace(reach, -reach, max(wanted - 1, 0))))
            slices = np.searchsorted(cuts, _rank(d.sum(axis=1), number))
            for label in np.unique(slices):
                members = np.flatnonzero(slices == label)
                colour = d[members, -1 - label % (d.shape[1] - 1)] - d[members, 0]
                thirds = np.searchsorted([0.3, 0.7], _rank(colour, number[members]))
                for third in np.unique(thirds):
                    columns.append(np.zeros(len(expected)))
                    columns[-1][field.span.start + zone.start + members[thirds == third]] = 1
    return np.transpose(columns)


def _rank(values: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """The share of the weights that lies below each value."""
    order = np.argsort(values)
    rank = np.empty(len(values))
    rank[order] = (np.cumsum(weights[order]) - weights[order] / 2) / weights.sum()
    return rank
