"""Makes pofd_jax/model/group_prior.json, the halo model's prior, from simulated light cones.

    python benchmarks/learn_group_prior.py RESULTS.jsonl [--cones 100]

Each cone is fitted with its counts fixed at the truth, plain and high-passed. The fits are added
to the file as they come, so a run can resume. Their parameters are then regressed on their spectra.
"""

import argparse
import json
from dataclasses import asdict
from pathlib import Path

import numpy as np
from halo_skies import PLANS, Bins, filtered, random_cone, random_counts
from scipy.optimize import minimize

import pofd_jax as pofd
from pofd_jax.inference.solve import solve
from pofd_jax.model.group_prior import UNINFORMED, features, measured_features
from pofd_jax.model.haloes import Haloes
from pofd_jax.model.model import Model
from pofd_jax.runtime import enable_cache, serial_blas

PRIOR = Path(pofd.__file__).parent / "model" / "group_prior.json"
TRAINING = 1  # keeps these cones apart from those of haloes.py


def fit_cone(seed: int, bins: Bins) -> list[dict]:
    rng, band = np.random.default_rng([TRAINING, seed]), (500, 250)[seed % 2]
    cone, counts = random_cone(band, rng), random_counts(band, rng)
    sky = pofd.simulate(counts, PLANS[band], seed=seed, clustering=cone)[0].map
    model, records = Model.of(counts, clustering=Haloes("measure", prior=UNINFORMED)), []
    for name in ("plain", ("high-passed", "smoothed")[seed // 2 % 2]):
        own = filtered(sky, name)
        [solution] = solve(model, [[own]], "beam_area", shared=bins(counts, own))
        found, placement = solution.spectrum, solution.problem.model.placement
        if placement.spectrum is None or not solution.converged:
            continue
        records.append(
            {
                "filter": name,
                "cone": asdict(cone),
                "spectrum": asdict(placement.spectrum),
                "shot": found.fit.shot[0],
                "best": solution.best.theta[-4:].tolist(),
                "covariance": solution.covariance[-4:, -4:].tolist(),
            }
        )
    return records


def likelihoods(fits: list[dict]) -> tuple[np.ndarray, np.ndarray]:
    """Each fit's ln amplitude, ln richness, tilt and rise, and their covariance, less its prior."""
    best, covariance = (np.array([fit[key] for fit in fits]) for key in ("best", "covariance"))
    prior = np.diag(0.9 / np.append(UNINFORMED.amplitude_sigma**2, np.diag(UNINFORMED.covariance)))
    pull = np.linalg.solve(covariance, best[..., None]) - prior @ np.c_[[1, *UNINFORMED.mean]]
    covariance = np.linalg.inv(np.linalg.inv(covariance) - prior)
    best, scale = (covariance @ pull)[..., 0], np.ones((len(fits), 4))
    best[:, 0], scale[:, 0] = np.log(best[:, 0]), best[:, 0]
    return best, covariance / scale[:, :, None] / scale[:, None]


def regress(found: list[dict], best: np.ndarray, noise: np.ndarray, cones: np.ndarray) -> dict:
    """The scatter is that which best describes the misses of cones left out, a tenth at a time."""
    x = np.array([[1, *each.values()] for each in found])

    def weights(scatter: np.ndarray, used: np.ndarray) -> np.ndarray:
        precision = np.linalg.inv(scatter + noise[used])
        normal = np.einsum("nij,na,nb->iajb", precision, x[used], x[used])
        pull = np.einsum("nij,nj,na->ia", precision, best[used], x[used]).ravel()
        return np.linalg.solve(normal.reshape(len(pull), -1), pull).reshape(4, -1)

    def covariance(root: np.ndarray) -> np.ndarray:
        lower = np.zeros((4, 4))
        lower[np.tril_indices(4)] = root
        return lower @ lower.T

    def deviance(root: np.ndarray) -> float:
        scatter, misses = covariance(root), best.copy()
        for left in cones // 4 % 10 == np.c_[:10]:
            misses[left] -= x[left] @ weights(scatter, ~left).T
        pulls = np.linalg.solve(scatter + noise, misses[..., None])[..., 0]
        return np.sum(misses * pulls) + np.linalg.slogdet(scatter + noise)[1].sum()

    scatter = covariance(minimize(deviance, 0.2 * np.eye(4)[np.tril_indices(4)]).x)
    return {
        "features": list(found[0]),
        "range": np.round([x.min(axis=0)[1:], x.max(axis=0)[1:]], 3).tolist(),
        "weights": weights(scatter, cones >= 0).round(4).tolist(),
        "covariance": scatter.round(6).tolist(),
    }


def learn(cones: list[dict]) -> dict:
    seeds, fits = zip(*((cone["seed"], fit) for cone in cones for fit in cone["fits"]), strict=True)
    given, measured = [], []
    for fit in fits:
        spectrum, plan = pofd.PowerSpectrum(**fit["spectrum"]), PLANS[fit["cone"]["wavelength"]]
        given.append(features(spectrum))
        measured.append(measured_features(spectrum, fit["shot"], filtered(plan, fit["filter"])))
    known = *likelihoods(list(fits)), np.array(seeds)
    return {"given": regress(given, *known), "measured": regress(measured, *known)}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("results", type=Path)
    parser.add_argument("--cones", type=int, default=100)
    given, bins = parser.parse_args(), Bins()
    enable_cache()
    given.results.touch()
    done = {each["seed"]: each for each in map(json.loads, given.results.read_text().splitlines())}
    for seed in sorted(set(range(given.cones)) - set(done)):
        with serial_blas():
            done[seed] = {"seed": seed, "fits": fit_cone(seed, bins)}
        with given.results.open("a") as file:
            print(json.dumps(done[seed]), file=file)
    tables = {"cones": len(done), **learn(list(done.values()))}
    PRIOR.write_text(json.dumps(tables, indent=1) + "\n")


if __name__ == "__main__":
    main()
