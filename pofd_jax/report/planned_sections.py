"""What the reports of planned surveys have in common."""

from collections.abc import Iterator

from pofd_jax.physics.counts import flux_label
from pofd_jax.report.blocks import Block, folded_if_long
from pofd_jax.results.result import Result
from pofd_jax.results.summary import Summary
from pofd_jax.results.text import TextTable, number


def survey_fact(summary: Summary) -> tuple[str, str]:
    maps = summary["maps"]
    area = sum(sky["area"] for sky in maps)
    return "Survey", f"{area:.3g} deg² in {len(maps)} map{'s' * (len(maps) > 1)}"


def survey(result: Result) -> Iterator[Block]:
    rows = [
        [
            sky["name"],
            str(index),
            number(zone["pixels"] * (sky["pixel"] / 3600) ** 2, ".3g"),
            number(sky["pixel"], ".3g"),
            number(sky["effective_fwhm"], ".3g"),
            flux_label(float(f"{zone['given_noise']:.3g}")),
        ]
        for sky in result.summary["maps"]
        for index, zone in enumerate(sky["zones"])
    ]
    header = ["Map", "Zone", "Area (deg²)", "Pixel (″)", "Effective FWHM (″)", "Noise per beam"]
    note = "After filtering, which loses a map's edges. The noise is the rms of one pixel."
    yield folded_if_long(TextTable(header, rows, "Zones", note))


def assumptions(result: Result) -> Iterator[Block]:
    yield from result.summary.get("assumed", ())
