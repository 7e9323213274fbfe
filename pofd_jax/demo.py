"""The survey that `pofd demo` simulates and fits."""

from typing import Any

from pofd_jax.config import Config

# Nodes and counts: Table 3 of Patanchon et al. 2009, at 250 µm. Its last node is only an upper
# limit, of -3.33. The pixel, the deep area and the high-pass are the paper's too; the depths are
# assumed, and the wide area is less than half of BLAST's.
SURVEY: dict[str, Any] = {
    "counts": {
        "nodes": ["0.1 mJy", "20 mJy", "100 mJy", "250 mJy", "500 mJy", "1.2 Jy", "10 Jy"],
        "log10_dnds": [8.44, 5.35, 2.73, 1.32, -0.02, -0.30, -4.0],
    },
    "maps": [
        {
            "name": "blast-250",
            "area": "4 deg2",
            "pixel": "10 arcsec",
            "depth": "36 mJy",
            "tiers": [{"area": "0.8 deg2", "depth": "11 mJy"}],
            "beam": {"preset": "blast-250"},
            "filter": {"smooth": "beam", "highpass": "8 arcmin"},
        }
    ],
    "priors": {"background": {"firas": "250 um"}},
}
INTRODUCTION = "A simulated BLAST-like survey at 250 µm: 4 deg², of which 0.8 deg² are deep."


def demo_configs() -> tuple[Config, Config]:
    """The survey with its true counts, and the same without them, as the fit is given it."""
    blind = SURVEY | {"counts": {"nodes": SURVEY["counts"]["nodes"]}}
    return Config(SURVEY, "demo"), Config(blind, "demo")
