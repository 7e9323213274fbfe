"""Figures of docs/evidence.md: smooth counts fitted to clustered skies that trained nothing.

    python benchmarks/haloes.py RESULTS.jsonl SKY [--maps 40] [--models halo ...] [--sample]

SKY is cones, trees, lognormal or poisson. Maps take turns among 250 and 500 µm, plain and
high-passed. Each fit is added to the file as it comes, so a run can resume.
"""

import argparse
import json
import time
from pathlib import Path

import numpy as np
from astropy.table import Table
from clustering import SPECTRA, background_prior
from halo_skies import PLANS, Bins, filtered, random_cone, random_counts

import pofd_jax as pofd
from pofd_jax.inference.sampling import sample
from pofd_jax.inference.solve import solve
from pofd_jax.model.model import Model
from pofd_jax.physics.counts import dnds_at
from pofd_jax.results.clustering import clustering_summary
from pofd_jax.runtime import enable_cache, serial_blas
from pofd_jax.simulation.lattice import Lattice
from pofd_jax.simulation.sources import FluxBins, draw_sources

TESTING = 3  # keeps these cones apart from those that trained the prior or chose its form
FLUXES = np.array([2, 5, 10, 20, 45, 100]) * 1e-3
# Those that SmoothCounts() typically takes from such maps, kept the same so that they compile once.
NODES = {
    250: 10 ** (np.array([-13, -10, -7, -5, *range(-3, 10), 10, 12, 14]) / 6) * 6.8e-3,
    500: 10 ** (np.array([-13, -10, -7, -5, *range(-3, 8), 8, 10, 12]) / 6) * 6.8e-3,
}


def catalogue_of(cone: pofd.LightCone, counts: pofd.Counts, rng: np.random.Generator) -> Table:
    """Every galaxy of another draw of these haloes, over 8 deg²."""
    patch, bins = Lattice.centred((680, 680), 15 * np.eye(2)), FluxBins.from_counts(counts)
    placed = cone.arrange(bins, patch, rng)
    faint = draw_sources(bins.without_first(placed.listed), patch, rng, placed.density)
    drawn = faint.joined(placed.sources)
    return Table({"ra": 30 + drawn.east / 3600, "dec": drawn.north / 3600, "flux": drawn.flux})


def fit_map(kind: str, seed: int, models: list[str], sampled: bool, bins: Bins) -> list[dict]:
    rng, band = np.random.default_rng([TESTING, seed]), (500, 250)[seed % 2]
    cone, truth = random_cone(band, rng), random_counts(band, rng)
    placements = {"cones": cone, "trees": pofd.SoneiraPeebles(), "poisson": None}
    placement = placements.get(kind, pofd.Clustering(SPECTRA[band]))
    sky = pofd.simulate(truth, PLANS[band], seed=20_000 + seed, clustering=placement)[0].map
    name = ("plain", "high-passed", "plain", "smoothed")[seed // 2 % 4]
    sky, counts, records = filtered(sky, name), pofd.SmoothCounts(NODES[band]), []
    weights, size = counts.interpolation()(np.log(FLUXES)), len(counts.nodes)
    true = np.log10(dnds_at(truth, FLUXES))
    for model in models:
        if model == "catalogue":
            other = pofd.Spline(truth.nodes, truth.values + rng.uniform(-0.2, 0.2))
            clustering = pofd.Clustering(catalogue=catalogue_of(cone, other, rng))
        else:
            clustering = None if model == "poisson" else pofd.Clustering("measure", model=model)
        shared, began = bins(counts, sky), time.process_time()
        fitted = Model.of(counts, priors=[background_prior(truth, seed)], clustering=clustering)
        [solution] = solve(fitted, [[sky]], "calibrated", shared=shared)
        record = {"sky": kind, "seed": seed, "model": model, "band": band, "filter": name}
        record |= {
            "miss": (weights @ solution.best.theta[:size] - true).tolist(),
            "sigma": np.sqrt(
                np.diag(weights @ solution.covariance[:size, :size] @ weights.T)
            ).tolist(),
            "converged": solution.converged,
            "warnings": [*solution.warnings, *clustering_summary(solution)[1]],
            "placement": solution.best.theta[size + 1 :].tolist(),
        }
        if found := solution.spectrum:
            record["band_powers"] = {k: v.tolist() for k, v in found.fit.points(0).items()}
        if sampled:
            draws = sample(solution, seed=seed, min_ess=200)
            curves = draws.theta[..., :size].reshape(-1, size) @ weights.T - true
            record["quantiles"] = np.percentile(
                curves, [2.5, 15.87, 50, 84.13, 97.5], axis=0
            ).tolist()
            record["converged"] = solution.converged and draws.converged
            record["gradients"] = draws.evaluations + draws.discarded
        records.append(record | {"cpu": time.process_time() - began})
    return records


def show(title: str, records: list[dict]) -> None:
    miss, sigma = (np.array([each[key] for each in records]) for key in ("miss", "sigma"))
    low, high = miss - 1.96 * sigma, miss + 1.96 * sigma
    if all("quantiles" in each for each in records):
        low, lower, miss, upper, high = np.array([r["quantiles"] for r in records]).swapaxes(0, 1)
        sigma, gradients = (upper - lower) / 2, [each["gradients"] for each in records]
        title += f", sampled in {np.median(gradients):,.0f} gradients (at most {max(gradients):,})"
    rms, error = (np.sqrt(np.mean(each**2, axis=0)) for each in (miss, sigma))
    # Every fit is told that it takes the beam as exact, which says nothing of its sky.
    warned = sum(any("beam is exact" not in each for each in r["warnings"]) for r in records)
    print(
        f"{title}: {sum(r['converged'] for r in records)} of {len(records)} converged, "
        f"{warned} warned; median CPU "
        f"{np.median([r['cpu'] for r in records]):.1f} s"
    )
    rows = {"flux (mJy)": 1e3 * FLUXES, "bias": miss.mean(axis=0), "rms miss": rms, "error": error}
    rows |= {"error / miss": error / rms, "in 95%": np.mean((low < 0) & (high > 0), axis=0)}
    for label, row in rows.items():
        print(f"  {label:13}" + "".join(f"{value:8.3g}" for value in row.round(3)), flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("results", type=Path)
    parser.add_argument("sky", choices=["cones", "trees", "lognormal", "poisson"])
    parser.add_argument("--maps", type=int, default=40)
    choices = ["halo", "lognormal", "poisson", "catalogue"]
    parser.add_argument("--models", nargs="+", choices=choices, default=["halo"])
    parser.add_argument("--sample", action="store_true", help="else: best fits and Gaussian errors")
    given, bins = parser.parse_args(), Bins()
    enable_cache()
    given.results.touch()
    records = [*map(json.loads, given.results.read_text().splitlines())]
    records = [r for r in records if r["sky"] == given.sky and ("quantiles" in r) == given.sample]
    for seed in range(given.maps):
        done = {each["model"] for each in records if each["seed"] == seed}
        if wanted := [model for model in given.models if model not in done]:
            with serial_blas():
                records += (new := fit_map(given.sky, seed, wanted, given.sample, bins))
            with given.results.open("a") as file:
                print(*map(json.dumps, new), sep="\n", file=file)
    for model in given.models:
        own = [each for each in records if each["model"] == model]
        show(f"{model}, all", own)
        for band in PLANS:
            for plain in (True, False):
                part = [r for r in own if r["band"] == band and (r["filter"] == "plain") == plain]
                if len(part) > 1:
                    show(f"{model}, {band} µm, {'plain' if plain else 'high-passed'}", part)


if __name__ == "__main__":
    main()
