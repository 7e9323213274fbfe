"""What was seen in each zone, and the FFTs that predict it.

Only this package knows that a histogram with one axis and one with several are held differently.
"""

from pofd_jax.histograms.base import Histograms, Outline, Transform, ZoneBins
from pofd_jax.histograms.joint.histograms import JointHistograms
from pofd_jax.histograms.single.histograms import SingleHistograms

__all__ = ["Histograms", "Outline", "Transform", "ZoneBins", "histogram_kind"]


def histogram_kind(bands: int) -> type[Histograms]:
    return SingleHistograms if bands == 1 else JointHistograms
