"""Counts from simulated images like MeerKAT's DEEP2, with a primary beam and extended sources.

    python benchmarks/radio.py [--images 20] [--figure FILE.png]

The beam, the noise and the primary beam are those of Mauch et al. 2020. The counts, the pixel and
the image's size are assumed. Nothing of pofd_jax makes the images: sources are dropped on a fine
grid, blurred by their own profile, attenuated, and only then convolved with the beam.
"""

import argparse
import tempfile
from pathlib import Path

import numpy as np
from astropy.io import fits
from scipy import ndimage

import pofd_jax as pofd

BEAM, SOURCE, PRIMARY, PIXEL = 7.6, 3.0, 68 * 60.0, 2.5  # arcsec
NOISE = 0.55e-6  # Jy/beam, at the centre
SIDE, FINE = 1600, 2  # pixels, and cells to a pixel
NODES = np.array([0.2, 1, 3, 10, 30, 100, 1000, 5000]) * 1e-6  # Jy
TRUTH = np.array([12.2, 11.25, 10.55, 9.7, 8.75, 7.55, 5.05, 3.7])  # log10 per deg² per Jy
SIGMA_PER_FWHM = 1 / np.sqrt(8 * np.log(2))


def draw_fluxes(area: float, rng: np.random.Generator) -> np.ndarray:
    edges = np.geomspace(NODES[0], NODES[-1], 20_001)
    middles = np.sqrt(edges[1:] * edges[:-1])
    dnds = 10 ** np.interp(np.log(middles), np.log(NODES), TRUTH)
    return np.repeat(middles, rng.poisson(area * dnds * np.diff(edges)))


def blurred(image: np.ndarray, fwhm: float, cell: float) -> np.ndarray:
    return ndimage.gaussian_filter(image, fwhm * SIGMA_PER_FWHM / cell, mode="wrap", truncate=6)


def write_image(path: Path, seed: int) -> None:
    """A primary-beam corrected image with a mean of zero, as an interferometer's has."""
    rng, cell, cells = np.random.default_rng(seed), PIXEL / FINE, SIDE * FINE
    flux = draw_fluxes((SIDE * PIXEL / 3600) ** 2, rng)
    sky = np.bincount(rng.integers(cells**2, size=len(flux)), flux, cells**2).reshape(cells, cells)
    sky = blurred(sky - sky.mean(), SOURCE, cell)
    offsets = (np.arange(cells) - cells // 2) * cell
    response = np.exp2(-4 * (offsets[:, None] ** 2 + offsets**2) / PRIMARY**2)
    per_beam = 2 * np.pi * (BEAM * SIGMA_PER_FWHM / cell) ** 2
    image = per_beam * blurred(sky * response, BEAM, cell)[::FINE, ::FINE]
    noise = blurred(
        rng.normal(size=image.shape), BEAM / np.sqrt(2), PIXEL
    )  # correlated as the beam
    image += NOISE * noise / noise.std()
    cards = {"BUNIT": "Jy/beam", "BMAJ": BEAM / 3600, "RESTFRQ": 1.28e9}
    for axis, kind, value, sign in ((1, "RA---SIN", 63.36, -1), (2, "DEC--SIN", -80.0, 1)):
        cards |= {f"CTYPE{axis}": kind, f"CRVAL{axis}": value, f"CRPIX{axis}": SIDE // 2 + 1}
        cards[f"CDELT{axis}"] = sign * PIXEL / 3600
    corrected = (image / response[::FINE, ::FINE]).astype(np.float32)
    fits.writeto(path, corrected, fits.Header(cards), overwrite=True)


def fit_image(path: Path, *, source_size: float | None) -> pofd.FitResult:
    sky = pofd.read_map(
        path,
        noise=NOISE,
        beam=pofd.GaussianBeam(BEAM, pixel_window=False),
        primary_beam=pofd.PrimaryBeam(fwhm=PRIMARY, corrected=True),
    )
    return pofd.fit(pofd.BrokenPowerLaw(NODES, source_size=source_size), sky, sampler="none")


def draw(path: Path, bias: dict[str, np.ndarray]) -> None:
    from matplotlib.figure import Figure

    figure = Figure(figsize=(6, 3.2), layout="constrained")
    axes = figure.subplots()
    axes.fill_between([3, 100], -0.1, 0.1, color="0.92", label="0.1 dex, from 3 to 100 µJy")
    axes.axhline(0, color="0.4", linewidth=0.8)
    for (label, errors), shift, marker in zip(bias.items(), (0.96, 1.04), "os", strict=True):
        mean, rms = errors.mean(axis=0)[1:], errors.std(axis=0, ddof=1)[1:]
        axes.errorbar(shift * NODES[1:] * 1e6, mean, rms, fmt=marker, markersize=4, label=label)
    axes.set(xscale="log", xlabel="Flux (µJy)", ylabel="Fitted − true log$_{10}$ dN/dS")
    axes.legend(loc="lower center", frameon=False, fontsize=8)
    figure.savefig(path, dpi=130)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--images", type=int, default=20)
    parser.add_argument("--figure", type=Path)
    arguments = parser.parse_args()
    sizes = {'source_size = "3 arcsec"': SOURCE, "taken as point sources": None}
    found: dict[str, list] = {label: [] for label in sizes}
    with tempfile.TemporaryDirectory() as folder:
        for seed in range(arguments.images):
            write_image(path := Path(folder) / "deep.fits", seed)
            for label, size in sizes.items():
                result = fit_image(path, source_size=size)
                found[label].append([result.counts["best"] - TRUTH, result.counts["sigma"]])
                print(seed, label, np.round(found[label][-1], 3).tolist(), flush=True)
                if seed == 0:
                    print(*result.warnings, sep="\n")
    print("Flux (µJy)", 1e6 * NODES)
    for label, rows in found.items():
        errors, sigma = np.moveaxis(np.array(rows), 1, 0)
        columns = {"bias": errors.mean(axis=0), "scatter": errors.std(axis=0, ddof=1)}
        columns |= {"error bar": np.median(sigma, axis=0), "worst": np.abs(errors).max(axis=0)}
        print(label, *(f"  {name:10}{row.round(3)}" for name, row in columns.items()), sep="\n")
    if arguments.figure:
        draw(arguments.figure, {label: np.array(rows)[:, 0] for label, rows in found.items()})


if __name__ == "__main__":
    main()
