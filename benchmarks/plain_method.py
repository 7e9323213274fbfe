"""The paper's method in plain NumPy, sampled by emcee: a yardstick in place of pofd_affine.

Each likelihood sums R(x) over a histogram of the beam, and takes one 8,192-point FFT a zone.
"""

import time

import numpy as np
from peer import Efficiency
from scipy.interpolate import CubicSpline

_POINTS, _SPAN = 8192, 2.4  # Jy/beam: twice the brightest signal, so that pairs do not wrap
_RINGS, _WALKERS = 60, 40


class PlainLikelihood:
    """For spline counts, and unfiltered maps of constant noise with one round Gaussian beam."""

    def __init__(self, counts, maps) -> None:
        self.knots, self.bounds = np.log(counts.nodes), np.array(counts.bounds)
        step = _SPAN / _POINTS
        self.w = 2 * np.pi * np.fft.rfftfreq(_POINTS, step)
        self.damping = np.exp(-0.5 * np.outer([sky.noise for sky in maps], self.w) ** 2)
        cells = [np.round((sky.data - sky.data.mean()) / step).astype(int) for sky in maps]
        self.observed = np.array([np.bincount(c.ravel() % _POINTS, None, _POINTS) for c in cells])
        beam = maps[0].beam
        self.beam_pixels = beam.area / abs(np.linalg.det(maps[0].pixel))
        self.ln_response = -(np.arange(_RINGS) + 0.5) * 9 / _RINGS  # equal areas, for a Gaussian
        self.ring_area = beam.area / 3600**2 * 9 / _RINGS
        self.ln_x = np.linspace(self.knots[0] - 4, self.knots[-1], 256)
        self.x, self.step = step * np.arange(1, _POINTS), step

    def __call__(self, log10_dnds: np.ndarray) -> float:
        if np.any((log10_dnds < self.bounds[:, 0]) | (log10_dnds > self.bounds[:, 1])):
            return -np.inf
        spline = CubicSpline(self.knots, log10_dnds, bc_type="natural", extrapolate=False)
        dnds = np.nan_to_num(10 ** spline(self.ln_x[:, None] - self.ln_response))
        rate = self.ring_area * dnds @ np.exp(-self.ln_response)
        number = self.step * np.interp(np.log(self.x), self.ln_x, rate, right=0)
        # What the grid misses of the variance, from sources fainter than a cell, is Gaussian.
        missing = np.trapezoid(rate * np.exp(3 * self.ln_x), self.ln_x) - number @ self.x**2
        waves = np.fft.rfft(np.append(0, number))
        ln_phi = waves - waves[0] + 1j * self.w * (number @ self.x) - 0.5 * missing * self.w**2
        p = np.fft.irfft(np.exp(np.minimum(ln_phi.real, 0) + 1j * ln_phi.imag) * self.damping)
        used = self.observed > 0
        return self.observed[used] @ np.log(np.maximum(p[used], 1e-15)) / self.beam_pixels


def likelihood_seconds(likelihood: PlainLikelihood, start: np.ndarray) -> float:
    began = time.process_time()
    for _ in range(500):
        likelihood(start)
    return (time.process_time() - began) / 500


def sampling_efficiency(likelihood: PlainLikelihood, start: np.ndarray, steps: int) -> Efficiency:
    import emcee

    first = start + 0.02 * np.random.default_rng(0).normal(size=(_WALKERS, len(start)))
    sampler = emcee.EnsembleSampler(_WALKERS, len(start), likelihood)
    seeded = emcee.State(first, random_state=np.random.RandomState(0).get_state())
    state = sampler.run_mcmc(seeded, max(steps // 6, 1))
    sampler.reset()
    began = time.process_time()
    sampler.run_mcmc(state, steps)
    return Efficiency.of(sampler.get_chain().swapaxes(0, 1), time.process_time() - began)
