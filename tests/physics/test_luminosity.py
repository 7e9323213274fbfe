"""The counts and the history of a luminosity function, against plain sums."""

import astropy.units as u
import jax.numpy as jnp
import numpy as np
import plain_galaxies as plain
import pytest
from astropy.cosmology import FlatLambdaCDM, Planck18
from astropy.table import Table
from hypothesis import given
from hypothesis import strategies as st
from plain_galaxies import NODES, USUAL
from scipy.interpolate import CubicSpline

import pofd_jax as pofd
from pofd_jax.physics.bandpass import Band
from pofd_jax.physics.counts import dnds_at

FLUX = np.array([2, 10, 20, 45, 100, 200]) / 1000
TABLE = {
    250: [7.015, 5.855, 5.172, 4.198, 3.062, 1.981],
    500: [6.747, 5.219, 4.342, 3.138, 1.784, 0.546],
}
GALAXIES = pofd.LuminosityFunction(NODES)
AT_250 = GALAXIES.at("250 um")


def assert_counts(model, reference, dex=0.002):
    np.testing.assert_allclose(np.log10(dnds_at(model, FLUX) / reference), 0, atol=dex)


@pytest.mark.parametrize("wavelength", TABLE)
def test_the_usual_counts_are_the_tabulated_ones(wavelength):
    assert_counts(GALAXIES.at(wavelength), 10 ** np.array(TABLE[wavelength]), 0.001)
    assert_counts(GALAXIES.at(wavelength), plain.dnds(FLUX, wavelength), 3e-4)


@given(
    st.fixed_dictionaries(
        {
            "log10_l": st.floats(9.8, 10.6),
            "alpha": st.floats(0.8, 1.6),
            "sigma": st.floats(0.3, 0.8),
            "l_break": st.floats(0.5, 3),
            "phi_break": st.floats(0.5, 3),
            "temperature": st.floats(18, 45),
            "temperature_slope": st.floats(0, 8),
            "temperature_scatter": st.floats(0, 0.25),
            "beta": st.floats(1.2, 2.3),
        }
    )
)
def test_any_values_give_the_counts_of_a_plain_sum(values):
    assert_counts(AT_250.with_parameters(USUAL | values), plain.dnds(FLUX, 250, USUAL | values))


def test_another_cosmology_and_range_of_redshifts_at_a_frequency():
    options = {"cosmology": FlatLambdaCDM(60, 0.4), "redshift": (0.3, 2.5)}
    model = pofd.LuminosityFunction(NODES, **options).at("600 GHz")
    assert_counts(model, plain.dnds(FLUX, plain.C / 600e9, **options))


def test_a_bandpass_averages_the_spectrum():
    wavelength = np.geomspace(400, 620, 41)
    response = np.exp(-(((wavelength - 500) / 70) ** 4))
    per_frequency = response / wavelength
    weights = per_frequency / (per_frequency @ (wavelength / 500))  # for a flat ν S_ν
    model = GALAXIES.at(500, pofd.Bandpass((wavelength * u.um).to("GHz", u.spectral()), response))
    assert_counts(model, reference := plain.dnds(FLUX, wavelength, weights=weights))
    assert np.abs(np.log10(reference) - TABLE[500]).max() > 0.02


@given(st.floats(0.02, 0.4), st.floats(-2, 4))
def test_a_bandpass_gives_its_own_spectrum_the_flux_at_its_wavelength(width, index):
    ends = 250 * np.exp([-width, width])
    band = Band.of(None, 250, pofd.Bandpass(ends, [1, 1], index=index))
    assert (250 / np.array(band.samples)) ** index @ band.weights == pytest.approx(1, abs=1e-4)


def schechter(luminosity, z, height, growth, knee):
    x = luminosity / (10**10.6 * jnp.minimum(1 + z, 1 + knee) ** growth)
    return 10**height * x**-0.3 * jnp.exp(-jnp.sqrt(x))


def dust(wavelength, z, deviate, warmth):
    temperature = (warmth + 4 * z) * jnp.exp(0.1 * deviate)
    return wavelength**-4.8 / jnp.expm1(jnp.minimum(14387.77 / (wavelength * temperature), 600))


@pytest.mark.slow
def test_a_users_own_function_and_spectrum():
    values = {"height": -2.5, "growth": 2.5, "knee": 1.3}
    options = {"function": schechter, "breaks": ["knee"], "spectrum": dust}
    model = pofd.LuminosityFunction(NODES, values | {"warmth": 28}, **options).at(250)
    z, volume, [unit] = plain.galaxies([250])
    number = np.asarray(schechter(FLUX[:, None] / unit, z, **values)) @ volume
    assert model.names == (*values, "warmth")
    assert_counts(model, number / (FLUX * np.log(10)))


@pytest.mark.slow
def test_templates_and_a_sum_give_the_counts_of_their_parts():
    wavelength = np.geomspace(5, 2000, 400)
    table = Table({"wavelength": wavelength * u.um})
    for temperature in (22, 40):
        per_frequency = plain.greybody(plain.C / wavelength, temperature, 1.8)
        table[str(temperature)] = per_frequency / wavelength**2 * u.W / u.um
    single = {"temperature_slope": 0, "temperature_scatter": 0}
    parts = {
        "cold": single | {"temperature": 22, "log10_phi": USUAL["log10_phi"] + np.log10(0.75)},
        "warm": single | {"temperature": 40, "log10_phi": USUAL["log10_phi"] + np.log10(0.25)},
    }
    reference = sum(plain.dnds(FLUX, 250, USUAL | each) for each in parts.values())
    templates = pofd.Templates.from_table(table, weights=[3, 1])
    assert_counts(pofd.LuminosityFunction(NODES, spectrum=templates).at(250), reference)
    models = {name: pofd.LuminosityFunction(NODES, each) for name, each in parts.items()}
    both = pofd.LuminosityFunction.sum(models, shared=["beta"])
    assert len(both.names) == 27 and {"beta", "warm.temperature"} < set(both.names)
    assert_counts(both.at(250), reference)


@pytest.mark.slow
def test_the_history_is_that_of_plain_sums():
    z, volume, [unit] = plain.galaxies([250])
    edges, ln_l = np.geomspace(0.01, 6, 501), np.linspace(np.log(1e5), np.log(1e15), 400)
    luminosity, chosen = np.exp(ln_l)[:, None], [100, 250, 350, 420, 480]

    def per_redshift(values):
        return (values * volume).reshape(-1, 500).sum(axis=0)[chosen] / np.diff(edges)[chosen]

    light = np.trapezoid(luminosity * plain.density(luminosity, z), ln_l, axis=0) / np.log(10)
    np.testing.assert_allclose(AT_250.luminosity_density(z[chosen]), light[chosen], 1e-3)
    np.testing.assert_allclose(AT_250.star_formation(z[chosen]), 1.72e-10 * light[chosen], 3e-3)
    background = per_redshift(light * unit) * u.sr.to("deg2") / 1e6
    np.testing.assert_allclose(AT_250.background_by_redshift(z[chosen]), background, 1e-3)
    above = np.linspace(0, 16, 300)
    number = np.trapezoid(plain.density(0.02 * np.exp(above)[:, None] / unit, z), above, axis=0)
    found = AT_250.redshift_distribution(z[chosen], "20 mJy")
    np.testing.assert_allclose(found, per_redshift(number / np.log(10)), 5e-3)
    assert AT_250.density(1e11 * u.Lsun, 1.5) == pytest.approx(plain.density(1e11, 1.5))
    assert AT_250.star_formation(6.5) == 0


@pytest.mark.slow
def test_the_prediction_is_the_quadrature_over_the_plain_counts():
    """For a Gaussian beam of area Ω, R(x) = Ω N(> x) / x."""
    noise, area = 0.005, np.pi / (4 * np.log(2)) * (18.1 / 3600) ** 2
    ln_s = np.linspace(np.log(5e-4), np.log(0.4), 120)
    total = CubicSpline(ln_s, np.exp(ln_s) * plain.dnds(np.exp(ln_s), 250)).antiderivative()
    ln_x = np.linspace(np.log(1e-7), ln_s[-1], 6000)
    x, number = np.exp(ln_x), area * (total(ln_s[-1]) - total(np.maximum(ln_x, ln_s[0])))
    w = np.arange(0, 1300, 5.0)
    phase = 1j * np.outer(w, x)
    ln_phi = np.trapezoid(number * (np.expm1(phase) - phase), ln_x) - (w * noise) ** 2 / 2
    d = np.array([-0.025, -0.01, 0, 0.01, 0.03, 0.1, 0.3])
    reference = np.trapezoid(np.exp(ln_phi - 1j * np.outer(d, w)).real, w) / np.pi
    plan = pofd.PlannedMap(beam=pofd.GaussianBeam(18.1), noise=noise, wavelength=250)
    np.testing.assert_allclose(pofd.predict(GALAXIES, plan, d=d)["density"].value, reference, 1e-3)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"redshift": [2, 2]}, r"redshift range \[2, 2\] is empty"),
        ({"redshift": [3, 1]}, "redshift range .* is empty"),
        ({"redshift": [-1, 3]}, "redshift must lie within"),
        ({"redshift": 3}, "redshift must be a range"),
        ({"parameters": {"temprature": 30}}, "'temprature'"),
        ({"parameters": {"temperature_slope": -5}}, "must stay within 5 to 250 K"),
        ({"parameters": {"sigma": 0}}, "sigma and its bounds"),
        ({"parameters": [1, 2]}, "go by name"),
        ({"cosmology": "Planck99"}, "cosmology must be"),
        ({"joint_bands": 4}, "joint_bands"),
        ({"function": schechter}, "takes 'height'"),
        ({"function": lambda luminosity, z: np.exp(-z)}, "JAX cannot trace"),
        ({"function": lambda luminosity, z: -z}, "zero or more"),
        ({"breaks": [1.0]}, "your own `function`"),
    ],
)
def test_a_bad_model_is_refused(options, message):
    with pytest.raises(pofd.InputError, match=message):
        pofd.LuminosityFunction(NODES, **options)


def test_bad_spectra_and_bandpasses_are_refused():
    wavelength = np.geomspace(5, 1200, 50)
    short = pofd.LuminosityFunction(NODES, spectrum=pofd.Templates(wavelength, wavelength))
    for make, message in [
        (lambda: short.at(2000), "band '2000', over these redshifts, needs"),
        (lambda: pofd.Templates(wavelength[20:], wavelength[20:]), "the luminosity needs"),
        (lambda: pofd.Templates(wavelength, -wavelength), "no logarithms"),
        (lambda: pofd.Templates(wavelength, [wavelength] * 2, luminosities=[10, 12]), "L☉"),
        (lambda: GALAXIES.at(250, pofd.Bandpass([0.2, 0.3], [1, 1])), "check the units"),
        (lambda: GALAXIES.log10_dnds, "until it has a wavelength"),
    ]:
        with pytest.raises(pofd.InputError, match=message):
            make()


@pytest.mark.slow
def test_populations_that_meet_at_a_redshift_count_once_there():
    ranges = {"near": (0.01, 2), "far": (2, 6)}
    parts = {name: pofd.LuminosityFunction(NODES, redshift=ends) for name, ends in ranges.items()}
    z = np.array([1.8, 2, 2.2, 6])
    split, whole = pofd.LuminosityFunction.sum(parts), pofd.LuminosityFunction(NODES)
    np.testing.assert_allclose(split.star_formation(z), whole.star_formation(z))


@pytest.mark.slow
def test_a_narrow_function_far_above_a_flux_limit_is_all_counted():
    def bursts(luminosity, z, height):
        return 10**height * jnp.exp(-(jnp.log10(luminosity / 1e12) ** 2) / 0.1)

    counts = pofd.LuminosityFunction(NODES, {"height": -5.0}, function=bursts).at(250)
    z = np.array([0.02, 0.05, 0.1, 0.2, 0.3, 0.5])
    volume = Planck18.differential_comoving_volume(z).to_value("Mpc3/deg2")
    found = counts.redshift_distribution(z, above="10 uJy")
    np.testing.assert_allclose(found, 1e-5 * np.sqrt(0.1 * np.pi) * volume, rtol=1e-3)


def test_a_cosmology_is_known_by_its_parameters():
    parts = {
        str(h0): pofd.LuminosityFunction(NODES, cosmology=Planck18.clone(H0=h0)) for h0 in (50, 80)
    }
    with pytest.raises(pofd.InputError, match=r"same cosmology.*H0=50"):
        pofd.LuminosityFunction.sum(parts)
