import astropy.units as u
import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.integrate import quad
from scipy.interpolate import CubicSpline
from scipy.special import gamma, gammaincc
from surveys import BLAST, SPIRE

import pofd_jax as pofd
from pofd_jax.physics.background import firas_background
from pofd_jax.physics.counts import dnds_at

MODELS = {
    "broken": BLAST,
    "spline": SPIRE,
    "power": pofd.PowerLaw([1e-3, 1], [5.0, -2.8], pivot="20 mJy"),
    "double": pofd.DoublePowerLaw([1e-4, 2], [3.5, -1.5, 1.8, 3.5]),
    "schechter": pofd.Schechter([1e-4, 0.05], [np.log10(7180), np.log10(2.5e-3), 1.5]),
    "custom": pofd.CustomCounts(lambda s, a: a / (s + 1e-3) ** 3, [1e-4, 1], {"a": 0.5}),
}


@pytest.mark.slow
def test_each_model_has_its_formula():
    s = np.array([2e-3, 0.013, 0.04])
    expected = {
        "broken": 10 ** np.interp(np.log(s), np.log(BLAST.nodes), BLAST.values),
        "spline": 10
        ** CubicSpline(np.log(SPIRE.nodes), SPIRE.values, bc_type="natural")(np.log(s)),
        "power": 1e5 * (s / 0.02) ** -2.8,
        "double": 10**5 / ((s / 10**-1.5) ** 1.8 + (s / 10**-1.5) ** 3.5),
        "schechter": 7180 / 2.5e-3 * (s / 2.5e-3) ** -1.5 * np.exp(-s / 2.5e-3),
        "custom": 0.5 / (s + 1e-3) ** 3,
    }
    for name, counts in MODELS.items():
        dnds = jax.jit(counts.dnds)(np.append(s, [1e-5, 11]))
        np.testing.assert_allclose(dnds, [*expected[name], 0, 0], rtol=1e-12)
        np.testing.assert_allclose(dnds_at(counts, s), expected[name], rtol=1e-12)


@pytest.mark.parametrize("name", ["broken", "spline", "double", "custom"])
def test_cumulative_counts_match_quadrature(name):
    counts, above = MODELS[name], 0.0137
    expected, _ = quad(
        lambda t: np.exp(t) * dnds_at(counts, np.exp([t]))[0],
        *np.log([above, counts.nodes[-1]]),
        points=np.log(counts.nodes),
    )
    assert jax.jit(pofd.Counts.cumulative)(counts, above) == pytest.approx(expected, rel=1e-7)


@pytest.mark.slow
def test_the_background_of_a_schechter_function_is_an_incomplete_gamma_function():
    jy_deg2 = 7180 * 2.5e-3 * gamma(0.5) * (gammaincc(0.5, 0.04) - gammaincc(0.5, 20))
    expected = (jy_deg2 * u.Jy / u.deg**2).to_value(u.MJy / u.sr)
    assert MODELS["schechter"].background() == pytest.approx(expected, rel=1e-9)


@given(st.floats(-4.5, -1.2).filter(lambda slope: abs(slope + 3) > 0.01), st.floats(2e-3, 2))
def test_shot_noise_of_a_power_law(slope, below):
    counts = pofd.PowerLaw([1e-3, 1], [2.0, slope], pivot=1)
    jy2_deg2 = 100 * (min(below, 1) ** (slope + 3) - 1e-3 ** (slope + 3)) / (slope + 3)
    found = jax.jit(pofd.Counts.shot_noise)(counts, below)
    assert found == pytest.approx(jy2_deg2 * (180 / np.pi) ** 2, rel=1e-9)


@pytest.mark.slow
def test_confusion_noise_of_euclidean_counts_has_condons_closed_form():
    counts = pofd.PowerLaw([1e-15, 10], [1.0, -2.5], pivot=1)
    beam, squared_area = pofd.GaussianBeam(18), np.pi / (8 * np.log(2)) * (18 / 3600) ** 2
    assert counts.confusion_noise(beam, below="100 mJy") == pytest.approx(
        np.sqrt(20 * squared_area * 0.1**0.5), rel=1e-5
    )
    clipped = (20 * squared_area * 5**0.5) ** (2 / 3)  # σ² = 2 K Ω (5σ)^½
    assert counts.confusion_noise(beam, clip=5) == pytest.approx(clipped, rel=1e-5)


def test_firas_gives_the_intensities_of_fixsen_et_al():
    found = [firas_background(each) for each in (250, 350, 500)]
    np.testing.assert_allclose(found, [0.858, 0.657, 0.395], atol=6e-4)
    with pytest.raises(pofd.InputError, match="125 to 2000"):
        pofd.BackgroundPrior.firas("70 um")


def test_priors_measure_what_they_name():
    counts = pofd.BrokenPowerLaw([1e-3, 1e-2, 1e-1], [7.0, 5.0, 1.0])  # slopes -2 and -4
    background = (10 * np.log(10) + 1e-3 * (1e4 - 1e2) / 2) * (180 / np.pi) ** 2 / 1e6
    shot = 10 * 9e-3 * (180 / np.pi) ** 2
    priors = [
        pofd.BackgroundPrior("50000 Jy/sr", "0.01 MJy/sr"),
        pofd.ShotNoisePrior(200, 10, below="10 mJy"),
        pofd.SmoothnessPrior(0.5),
    ]
    found = jax.jit(lambda: [prior.residuals(counts)[0] for prior in priors])()
    np.testing.assert_allclose(found, [(background - 0.05) / 0.01, (shot - 200) / 10, -4])


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"nodes": ["1 mJy"]}, "two or more"),
        ({"nodes": ["5 mJy", "1 mJy"]}, "rising"),
        ({"nodes": ["1 mJy", "5 m"]}, "converts to Jy"),
        ({"nodes": [0, 1]}, "above zero"),
        ({"nodes": np.geomspace(1e-4, 1, 101)}, "limit of 100"),
        ({"log10_dnds": [1, 2, 3]}, "need 2 values"),
        ({"log10_dnds": [1, np.nan]}, "finite"),
        ({"log10_dnds": ["one", "two"]}, "numbers"),
        ({"bounds": [[0, 1]]}, "needs 2"),
        ({"bounds": [[0, 1], [3, 2]]}, "bounds of 1 Jy"),
        ({"fixed": [0]}, "give the values"),
        ({"log10_dnds": [1, 2], "fixed": [2]}, "from 0 to 1"),
    ],
)
def test_bad_counts_are_refused(arguments, message):
    with pytest.raises(pofd.InputError, match=message):
        pofd.BrokenPowerLaw(**{"nodes": [1e-3, 1]} | arguments)


def test_negative_custom_counts_are_refused():
    with pytest.raises(pofd.InputError, match="not negative"):
        pofd.CustomCounts(lambda s, a: a - s, [0.1, 10], {"a": 1.0})
