"""The conversion does what pofd_affine 0.5.1 was seen to do with files of these kinds."""

import tomllib

import numpy as np
import pytest
from astropy.io import fits

import pofd_jax as pofd
from pofd_jax.config.affine import convert_affine

INIT = "0.001 7.5 0.1\n0.02 5.1 0.1\n0.3 0.5 0.1\n"
DATA, OTHER = np.random.default_rng(0).normal(0, 0.004, (2, 40, 40))
FLAGS = (np.arange(40) < 30)[:, None] * np.ones(40, "i2")  # most pixels are flagged
SCALE = fits.Header({"CDELT1": -6 / 3600, "CDELT2": 6 / 3600})


def convert(folder, images=None, *, init=INIT, file="map.fits", beam="beam.fits", more=""):
    images = dict(images or {"primary": DATA})
    primary = fits.PrimaryHDU(images.pop("primary", None), SCALE)
    others = [fits.ImageHDU(data, SCALE, name) for name, data in images.items()]
    fits.HDUList([primary, *others]).writeto(folder / "map.fits")
    squares = np.sum(np.mgrid[-9:10, -9:10] ** 2, axis=0)
    narrow, wide = (np.exp(-np.log(2) * squares / half**2) for half in (1.5, 3))
    beams = [fits.PrimaryHDU(narrow, SCALE), fits.ImageHDU(wide, SCALE)]
    fits.HDUList(beams).writeto(folder / "beam.fits")
    (folder / "init").write_text(init)
    (folder / "spec").write_text(f"dataset= {file} 0.004 {beam}\nmean_sub= true\n{more}")
    text, left = convert_affine(folder / "init", folder / "spec", folder)
    (folder / "fit.toml").write_text(text, encoding="utf-8")
    return pofd.load_config(folder / "fit.toml"), " ".join(left)


MASKED = np.where(FLAGS == 0, DATA, np.nan)


@pytest.mark.parametrize(
    ("images", "file", "more", "used"),
    [
        ({"primary": DATA, "mask": FLAGS}, "map.fits", "", MASKED),
        ({"primary": DATA, "mask": FLAGS}, "map.fits[0]", "", MASKED),
        ({"mask": FLAGS, "image": DATA}, "map.fits", "", MASKED),
        ({"primary": DATA, "mask": FLAGS}, "map.fits", "ignore_mask= 1", MASKED),
        ({"primary": DATA, "mask": FLAGS}, "map.fits", "ignore_mask= T", DATA),
        ({"primary": DATA, "flags": FLAGS, "coverage": FLAGS}, "map.fits", "", DATA),
        ({"primary": OTHER, "image": DATA}, "map.fits", "", DATA),
        ({"primary": DATA, "signal": OTHER}, "map.fits", "", DATA),
        ({"primary": DATA, "image": OTHER}, "map.fits[0]", "", DATA),
        ({"primary": OTHER, "deep": DATA}, "map.fits+1", "", DATA),
        ({"image": OTHER, "deep": DATA}, "map.fits[deep]", "", DATA),
    ],
)
def test_the_same_pixels_are_used(tmp_path, images, file, more, used):
    config, _ = convert(tmp_path, images, file=file, more=more)
    np.testing.assert_allclose(config.maps[0].data, used)


def test_the_beam_may_name_its_extension(tmp_path):
    config, _ = convert(tmp_path, beam="beam.fits[1]")
    assert config.maps[0].beam.fwhm == pytest.approx(36, rel=0.02)


@pytest.mark.parametrize(
    ("more", "free"),
    [
        ("fit_sigma= 1", False),
        ("fit_sigma= Yes", True),
        ("fit_sigma true", True),
        ("fit_sigma= true extra", True),
        ("sigmaprior= 0.1\nfit_sigma= false", False),
        ("fit_sigma= false\nsigmaprior= 0.1", True),
    ],
)
def test_switches(tmp_path, more, free):
    config, left = convert(tmp_path, more=more)
    assert tomllib.loads(config.path.read_text("utf-8"))["maps"][0]["fit_noise"] is free
    assert ("takes 1 for false" in left) == more.endswith("= 1")


def test_a_knot_with_no_scatter_is_skipped_and_named(tmp_path):
    config, left = convert(tmp_path, init=INIT.replace("0.02", "0.005 6.5\n0.02"))
    assert config.counts.nodes == (0.001, 0.02, 0.3)
    assert "the knot at 0.005 Jy" in left


@pytest.mark.parametrize("rest", ["0 0 0", "0 9 10", "0 9", "-1"])
def test_the_limits_of_a_fixed_knot_are_ignored(tmp_path, rest):
    config, left = convert(tmp_path, init=f"0.001 7.5 {rest}\n0.02 5.1 0.1 3 8\n0.3 0.5 0.1\n")
    assert (config.counts.fixed, config.counts.bounds) == ((0,), (None, (3, 8), None))
    assert not left


def test_what_cannot_be_followed_is_named(tmp_path_factory):
    folder = tmp_path_factory.mktemp
    assert "values under 1" in convert(folder("a"), {"primary": DATA, "mask": FLAGS / 2})[1]
    assert 'mask_keeps = "zero"' in convert(folder("b"), file="absent.fits")[1]
    with pytest.raises(pofd.InputError, match="CFITSIO's filters"):
        convert(folder("c"), file="map.fits[1:10,1:20]")
