"""A luminosity function's counts by plain summation, with nothing of the package's."""

import astropy.units as u
import numpy as np
from astropy import constants
from astropy.cosmology import Planck18

NODES = ["0.5 mJy", "5 mJy", "20 mJy", "400 mJy"]
USUAL = {
    **{"log10_phi": -2.244, "log10_l": 9.885, "alpha": 1.2, "sigma": 0.5},
    **{"l_power_low": 3.55, "l_power_high": 1.62, "l_break": 1.85},
    **{"phi_power_low": -0.57, "phi_power_high": -3.92, "phi_break": 1.1},
    **{"temperature": 28, "temperature_slope": 4, "temperature_scatter": 0.1, "beta": 1.8},
}
C, H_OVER_K = constants.c.to_value("um/s"), (constants.h / constants.k_B).value


def all_but(*free):
    return [name for name in USUAL if name not in free]


def density(luminosity, z, p=USUAL):
    """Per Mpc³ per dex."""

    def grown(name):
        knee = 1 + p[f"{name}_break"]
        early = knee ** p[f"{name}_power_low"] * ((1 + z) / knee) ** p[f"{name}_power_high"]
        late = (1 + z) ** p[f"{name}_power_low"]
        return 10 ** p[f"log10_{name}"] * np.where(1 + z < knee, late, early)

    x = luminosity / grown("l")
    cut = np.exp(-(np.log10(1 + x) ** 2) / (2 * p["sigma"] ** 2))
    return grown("phi") * x ** (1 - p["alpha"]) * cut


def greybody(frequency, temperature, beta):
    return frequency ** (3 + beta) / np.expm1(np.minimum(H_OVER_K * frequency / temperature, 600))


def galaxies(wavelengths, p=USUAL, cosmology=Planck18, redshift=(0.01, 6), steps=500):
    """Types: z, Mpc³ per deg², and for each wavelength the Jy of one solar luminosity."""
    edges = np.geomspace(*redshift, steps + 1)
    z, deviate = np.sqrt(edges[1:] * edges[:-1]), np.linspace(-5, 5, 21)[:, None]
    volume = np.diff(cosmology.comoving_volume(edges).value) / (4 * np.pi * u.sr).to_value("deg2")
    share = np.exp(-(deviate**2) / 2) / np.exp(-(deviate**2) / 2).sum()
    median = p["temperature"] + p["temperature_slope"] * z
    temperature = median * np.exp(p["temperature_scatter"] * deviate)
    nu, tabulated = np.geomspace(C / 1000, C / 8, 600)[:, None], np.geomspace(4, 400, 600)
    light = np.trapezoid(nu * greybody(nu, tabulated, p["beta"]), np.log(nu), axis=0)
    whole = np.exp(np.interp(np.log(temperature), np.log(tabulated), np.log(light)))
    sphere = 4 * np.pi * cosmology.luminosity_distance(z).to_value("m") ** 2
    shapes = [greybody(C * (1 + z) / each, temperature, p["beta"]) for each in wavelengths]
    flux = np.array(shapes) / whole * 3.828e26 * (1 + z) / sphere / 1e-26
    return np.tile(z, len(deviate)), (share * volume).ravel(), flux.reshape(len(flux), -1)


def dnds(flux, wavelength, p=USUAL, *, weights=(1.0,), **options):
    """Per deg² per Jy. With several wavelengths, a flux is their sum with these weights."""
    z, volume, unit = galaxies(np.atleast_1d(wavelength), p, **options)
    unit = np.asarray(weights) @ unit
    return np.array([density(each / unit, z, p) @ volume / (each * np.log(10)) for each in flux])
