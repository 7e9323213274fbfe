"""Simulate the survey that the timings use, set up for both `pofd fit` and pofd_affine.

    python benchmarks/eight_zones.py FOLDER [--seed 0]

It is 4 deg² at 6″, in eight strips with 2 to 9 mJy/beam of noise, and has nine spline nodes.
"""

import argparse
from pathlib import Path

import numpy as np
from astropy.io import fits
from astropy.wcs import WCS

import pofd_jax as pofd

NODES = [0.0001, 0.002, 0.005, 0.01, 0.02, 0.045, 0.1, 0.2, 1.0]  # Jy
TRUTH = [9.0, 7.05, 6.25, 5.9, 5.14, 4.04, 2.6, 1.42, -0.3]
BOUNDS = [[round(value - 4, 2), round(value + 3, 2)] for value in TRUTH]
NOISES = [level / 1000 for level in range(2, 10)]  # Jy/beam
FWHM, PIXEL = 18.1, 6.0  # arcsec
_TUNED = "fftsize= 8192\nninterp= 256\nnbeamhist= 40\n"


def write_survey(folder: Path, seed: int = 0, name: str = "zone") -> Path:
    """Write the maps, as `name`0.fits and so on, and the settings. Return our configuration."""
    beam, rng = pofd.GaussianBeam(FWHM, pixel_window=False), np.random.default_rng(seed)
    plan = pofd.PlannedMap(beam=beam, pixel=PIXEL, area=4.0, noise=1e-9)
    sky = np.asarray(pofd.simulate(pofd.Spline(NODES, TRUTH), plan, seed=seed)[0].map.data)
    files = {f"{name}{index}.fits": noise for index, noise in enumerate(NOISES)}
    folder.mkdir(parents=True, exist_ok=True)
    strips = np.split(sky - sky.mean(), len(files))
    for index, (strip, (file, noise)) in enumerate(zip(strips, files.items(), strict=True)):
        header = _header(PIXEL, (1, 1 - index * len(strip)))
        header["BUNIT"] = "Jy/beam"
        noisy = strip + noise * rng.normal(size=strip.shape)
        fits.writeto(folder / file, noisy.astype("f4"), header)
    _write_peer_settings(folder, files, beam)
    (folder / "fit.toml").write_text(_configuration(files))
    return folder / "fit.toml"


def _header(pixel: float, reference: tuple[int, int]) -> fits.Header:
    wcs = WCS(naxis=2)
    wcs.wcs.ctype, wcs.wcs.crval, wcs.wcs.crpix = ["RA---TAN", "DEC--TAN"], [53, -28], reference
    wcs.wcs.cdelt = [-pixel / 3600, pixel / 3600]
    return wcs.to_header()


def _configuration(files: dict[str, float]) -> str:
    text = f'[counts]\nmodel = "spline"\nnodes = {[f"{node} Jy" for node in NODES]}\n'
    text += f'log10_dnds = {TRUTH}\nbounds = {BOUNDS}\n[fit]\nerrors = "beam_area"\nmin_ess = 400\n'
    return text + "".join(
        f'[[maps]]\nfile = "{file}"\nnoise = "{noise} Jy/beam"\nfit_noise = false\n'
        f'fit_offset = false\nbeam = {{ fwhm = "{FWHM} arcsec", pixel_window = false }}\n'
        for file, noise in files.items()
    )


def _write_peer_settings(folder: Path, files: dict[str, float], beam: pofd.GaussianBeam) -> None:
    header = _header(1.0, (46, 46))
    header["PIXSCALE"] = 1.0
    fits.writeto(folder / "beam.fits", beam(*np.mgrid[-45.0:46, -45.0:46]), header)
    rows = zip(NODES, TRUTH, BOUNDS, strict=True)
    nodes = "".join(f"{node} {value} 0.02 {low} {high}\n" for node, value, (low, high) in rows)
    (folder / "affine_init.txt").write_text(nodes)
    pixels = beam.area / PIXEL**2
    text = "".join(f"dataset= {f} {noise} beam.fits {pixels:.2f}\n" for f, noise in files.items())
    text += "bin_data= 2000\nmean_sub= true\nexp_conf= 0.006\nseed= 1\n"
    (folder / "affine_spec_default.txt").write_text(text)
    (folder / "affine_spec_tuned.txt").write_text(text + _TUNED)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("folder", type=Path)
    parser.add_argument("--seed", type=int, default=0)
    given = parser.parse_args()
    print(f"Wrote {write_survey(given.folder, given.seed)}")


if __name__ == "__main__":
    main()
