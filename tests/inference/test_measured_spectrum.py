"""The clustering spectrum measured from maps, and the warnings that follow from it."""

from dataclasses import replace

import numpy as np
import pytest
from clustered_skies import COUNTS, FILTER, HALO_MODEL, PLAN, clustered_map, poisson_map
from scipy import ndimage

import pofd_jax as pofd
from pofd_jax.inference.solve import fit_placement
from pofd_jax.maps.alignment import prepare_survey
from pofd_jax.maps.prepare import filter_array, prepare
from pofd_jax.model.model import Model
from pofd_jax.model.placement import Poisson
from pofd_jax.physics.spectrum import clustering_variance
from pofd_jax.spectra.band_powers import BeamPowerByWidth, band_powers

MEASURE = pofd.Clustering("measure")
BACKGROUND = pofd.BackgroundPrior(0.3, 0.03)


def place(sky, clustering, priors=(BACKGROUND,)):
    return Model.of(COUNTS, (), priors, clustering).placed(prepare_survey([sky]), fit_placement)


def look(sky, clustering, priors=(BACKGROUND,)):
    """Without the warning of groups, which these maps' one-halo power earns a log-normal fit."""
    placed = place(sky, clustering, priors)
    warnings = [each for each in placed.warnings if "shows groups" not in each]
    return placed.placement, placed.spectrum, warnings


@pytest.mark.slow
@pytest.mark.parametrize("clustering", [MEASURE, pofd.Clustering(HALO_MODEL)])
def test_a_log_normal_fit_is_told_of_one_halo_power(clustering):
    assert sum("shows groups" in each for each in place(clustered_map(), clustering).warnings) == 1


def spoilt(sky):
    """With holes, a cut corner, a noisier half, a sloping background and a 5 Jy source."""
    rng = np.random.default_rng(0)
    row, column = np.indices(sky.data.shape)
    extra = np.where(column > 500, 6e-3, 0)
    data = sky.data + extra * rng.standard_normal(row.shape) + 1e-4 * row
    data += 5 * sky.beam(14 * (row - 600), 14 * (column - 300))
    data[ndimage.maximum_filter(rng.random(row.shape) < 1e-3, 15) | (row + column < 500)] = np.nan
    return replace(sky, data=data, noise=np.hypot(sky.noise, extra))


@pytest.mark.slow
@pytest.mark.parametrize("change", [lambda sky: sky, spoilt])
def test_the_spectrum_is_recovered(change):
    placement, found, warnings = look(change(clustered_map()), MEASURE)
    k, beam = np.array([0.05, 0.1, 0.2, 0.4]), found.maps[0].beam
    np.testing.assert_allclose(placement.spectrum(k), HALO_MODEL(k), rtol=0.25)
    ratio = clustering_variance(placement.spectrum, beam) / clustering_variance(HALO_MODEL, beam)
    assert abs(ratio - 1) < 2 * placement.amplitude_sigma < 0.3
    assert found.fit.shot[0] == pytest.approx(float(COUNTS.shot_noise()), rel=0.1)
    assert ["only if the beam is exact" in each for each in warnings] == [True]


def measured_variance(sky, *priors):
    """Over the true one, with its quoted error and the warnings."""
    placement, found, warnings = look(sky, MEASURE, (BACKGROUND, *priors))
    true = clustering_variance(HALO_MODEL, prepare(replace(sky, beam=PLAN.beam)).beam)
    return (
        clustering_variance(placement.spectrum, found.maps[0].beam) / true,
        placement.amplitude_sigma,
        warnings,
    )


def with_width(factor, **changes):
    return replace(clustered_map(), beam=pofd.GaussianBeam(factor * PLAN.beam.fwhm), **changes)


@pytest.mark.slow
def test_the_warning_says_what_an_error_of_the_width_does():
    narrow, (_, _, [warning]), wide = (measured_variance(with_width(w)) for w in (0.995, 1, 1.005))
    quoted = float(warning.split("changes it by ")[1].split("%")[0])
    assert quoted == pytest.approx(100 * np.log(narrow[0] / wide[0]), rel=0.2)
    assert not look(clustered_map(), pofd.Clustering("measure", amplitude_sigma=0.2))[2]


@pytest.mark.slow
@pytest.mark.parametrize("kernel", [None, FILTER])
@pytest.mark.parametrize("factor", [0.95, 1.05])
def test_a_prior_on_the_width_covers_a_wrong_beam(kernel, factor):
    sky = with_width(factor, filter=kernel)
    ratio, sigma, _ = measured_variance(sky)
    assert abs(np.log(ratio)) > 4 * sigma
    ratio, sigma, warnings = measured_variance(sky, pofd.BeamWidthPrior(0.05))
    assert abs(np.log(ratio)) < 2 * sigma < 0.6
    assert not warnings


@pytest.mark.parametrize("chopped", [False, True])
def test_a_wider_gaussian_has_the_power_of_its_closed_form(chopped):
    sky = poisson_map(0, beam=pofd.ChoppedBeam(PLAN.beam, 120) if chopped else PLAN.beam)
    beam_power, k = BeamPowerByWidth.of(sky, band_powers(sky, 10**6)), np.array([0.2, 0.7, 1.3])
    exponent = (2 * np.pi * k * 35.2 / 60 / np.sqrt(8 * np.log(2))) ** 2
    for width in (0.94, 1.03):
        exact = width**4 * np.exp(-exponent * (width**2 - 1))
        np.testing.assert_allclose(beam_power(k, np.log(width)), exact, rtol=5e-3)


@pytest.mark.slow
def test_measuring_a_part_of_the_survey_adds_the_variance_of_its_density():
    """For P = 300 / k, the mean intensity of a disc of area A has a variance of 600 √(π / A)."""
    _, found, _ = look(clustered_map(), MEASURE)
    found = replace(found, fit=replace(found.fit, spectrum=pofd.PowerSpectrum.power_law(300, -1)))
    assert found.patch_error(found.maps, 0.3) == pytest.approx(0, abs=1e-6)
    variance = 600 * np.sqrt(np.pi / (12 * 3600)) * (60 * np.degrees(1)) ** 2 * (1 - 1 / 2)
    assert found.patch_error(4 * found.maps, 0.3) == pytest.approx(
        2 * np.sqrt(variance) / 3e5, rel=0.01
    )


def test_white_noise_is_flat_through_a_mask_at_its_own_level():
    rng = np.random.default_rng(2)
    data = np.where(rng.random((400, 300)) < 0.3, np.nan, 0.01 * rng.standard_normal((400, 300)))
    pixel = np.array([[-8.0, 2.0], [1.0, 11.0]])
    bands = band_powers(pofd.Map(data, pixel=pixel, beam=PLAN.beam, noise=0.01), 10**6)
    assert bands.noise == pytest.approx(1e-4 * 90 * np.radians(1 / 3600) ** 2)
    assert np.average(bands.power, weights=bands.modes) == pytest.approx(bands.noise, rel=0.02)


@pytest.mark.parametrize("kernel", [None, FILTER])
def test_a_poisson_fit_of_a_clustered_map_is_warned(kernel):
    sky = replace(clustered_map(), filter=kernel)
    placement, found, [warning] = look(sky, None)
    beam = found.maps[0].beam
    share = clustering_variance(HALO_MODEL, beam) / float(COUNTS.confusion_noise(beam)) ** 2
    quoted = float(warning.split("adds ")[1].split("%")[0]) / 100
    assert quoted == pytest.approx(share, rel=0.35)
    assert "dex" in warning
    assert isinstance(placement, Poisson)


@pytest.mark.slow
def test_poisson_maps_are_not_warned():
    skies = [poisson_map(seed) for seed in range(8)]
    skies += [poisson_map(0, pixel=35), poisson_map(1, noise=1e-4), poisson_map(2, filter=FILTER)]
    skies.append(poisson_map(3, beam=pofd.ChoppedBeam(PLAN.beam, 120)))
    skies.append(poisson_map(4, tiers=[pofd.Tier(area=0.2, noise=1e-3)]))
    for kernel in (FILTER, pofd.Filter(smooth="matched", confusion=5e-3)):
        sky = replace(skies[0], filter=kernel)
        done = prepare(sky)
        data, noise = filter_array(sky, sky.data), done.zones[0].noise
        skies.append(pofd.Map(data, pixel=sky.pixel, beam=done.beam, noise=noise))
    assert [look(sky, None)[2] for sky in skies] == [[]] * len(skies)


def test_measuring_a_poisson_map_says_so():
    placement, _, [note] = look(poisson_map(0), MEASURE)
    assert isinstance(placement, Poisson)
    assert "shows no clustering" in note


@pytest.mark.slow
def test_a_given_spectrum_is_checked_against_the_map():
    assert not look(clustered_map(), pofd.Clustering(HALO_MODEL))[2]
    per_degree = pofd.Clustering(pofd.PowerSpectrum(60 * np.array(HALO_MODEL.k), HALO_MODEL.power))
    assert "times as much" in look(clustered_map(), per_degree)[2][0]
    assert "shows none" in look(poisson_map(0), per_degree)[2][0]
    assert "background prior" in look(clustered_map(), pofd.Clustering(HALO_MODEL), ())[2][0]


@pytest.mark.parametrize("shape", [(8, 8), (1, 4000), (3, 900), (20, 20)])
def test_a_map_with_too_few_scales_is_not_checked_and_cannot_be_measured(shape):
    data = np.random.default_rng(0).normal(0, 4e-3, shape)
    sky = pofd.Map(data, pixel=14, beam=PLAN.beam, noise=4e-3)
    assert look(sky, None)[1:] == (None, [])
    with pytest.raises(pofd.InputError, match="too small"):
        look(sky, MEASURE)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: pofd.Clustering("measured"), "'measured'"),
        (lambda: pofd.Clustering(HALO_MODEL, amplitude_sigma=20), "20% as 0.2"),
        (lambda: pofd.predict(COUNTS, PLAN, clustering=MEASURE), "only a fit"),
        (lambda: pofd.simulate(COUNTS, PLAN, clustering=MEASURE), "only a fit"),
        (lambda: look(poisson_map(0), HALO_MODEL), r"Clustering\(spectrum\)"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises(pofd.InputError, match=message):
        call()
