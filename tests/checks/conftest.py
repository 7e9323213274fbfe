import pytest

from pofd_jax import BrokenPowerLaw, Filter, GaussianBeam, PlannedMap, Tier, simulate


@pytest.fixture(scope="session")
def truth():
    return BrokenPowerLaw(["2 mJy", "20 mJy", "300 mJy"], [6.6, 5.2, 0.6])


@pytest.fixture(scope="session")
def plan():
    return PlannedMap(
        area="0.4 deg2",
        pixel="10 arcsec",
        beam=GaussianBeam("25 arcsec"),
        depth="12 mJy",
        tiers=[Tier(area="0.1 deg2", depth="5 mJy")],
        filter=Filter(smooth="beam", highpass="4 arcmin"),
    )


@pytest.fixture(scope="session")
def sky(truth, plan):
    return simulate(truth, plan, seed=1)[0].map
