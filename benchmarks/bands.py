"""Several bands: agreement with pofd_affine, speed, recovery, and the gain over separate fits.

    python benchmarks/bands.py agreement BINARIES
    python benchmarks/bands.py speed BINARIES
    python benchmarks/bands.py fit 2        # NUTS
    python benchmarks/bands.py fit 3        # the best fit and its covariance
    python benchmarks/bands.py gain

The sky is that of tests/joint_surveys.py. BINARIES is the folder of pofd_affine's programs.
"""

import argparse
import resource
import subprocess
import sys
import tempfile
import time
from dataclasses import replace
from pathlib import Path

import h5py
import jax
import numpy as np
from astropy.io import fits
from peer import run_chain

import pofd_jax as pofd
from pofd_jax.inference.building import problem_of
from pofd_jax.inference.calibration import uncalibrated
from pofd_jax.maps.alignment import prepare_survey
from pofd_jax.physics.colours import ColourModel

sys.path.insert(0, str(Path(__file__).parents[1] / "tests"))
from joint_surveys import COLOURS, COUNTS, joint_density, planned_problem, spire, windowless

SPLINE = pofd.Spline(COUNTS.nodes[:-1], COUNTS.values[:-1])  # pofd_affine's form
CONSTANT = pofd.Colour("350", ["10 mJy"], [-0.2], [0.25])
NOISE = 0.005


def write_peer_inputs(folder: Path) -> None:
    """The model and the beams. For a chain, only one node is free, so that two walkers do."""
    rows = [*zip(SPLINE.nodes, SPLINE.values.tolist(), strict=True)]
    rows += [(0.01, CONSTANT.sigma[0]), (0.01, CONSTANT.mean[0])]
    lines = [f"{flux} {value} {0.01 * (row == 2)}" for row, (flux, value) in enumerate(rows)]
    (folder / "affine_init.txt").write_text("\n".join([f"{len(SPLINE.nodes)} 1 1", *lines, ""]))
    for index, plan in enumerate(windowless(2), 1):
        image = plan.beam(*np.mgrid[-140:141, -140:141] / 2)
        fits.writeto(folder / f"beam{index}.fits", image, fits.Header({"PIXSCALE": 0.5}))


def agreement(binaries: Path) -> None:
    with tempfile.TemporaryDirectory() as scratch:
        write_peer_inputs(folder := Path(scratch))
        command = [binaries.resolve() / "pofd_affine_getPD", "-d", "-H", "-n", "2048"]
        command += [f"--sigma1={NOISE}", f"--sigma2={NOISE}", "affine_init.txt"]
        command += ["beam1.fits", "beam2.fits", "0", "0.4", "0", "0.4", "pd.h5"]
        subprocess.run(command, cwd=folder, check=True)
        with h5py.File(folder / "pd.h5") as file:
            d, theirs = [file[f"Flux{i}"][::4] for i in (1, 2)], file["PD"][::4, ::4]
    shown = theirs > 1e-4 * theirs.max()
    box = [shown.any(axis=1), shown.any(axis=0)]
    problem = planned_problem(SPLINE, windowless(2), [CONSTANT])
    ours = joint_density(problem, [each[kept] for each, kept in zip(d, box, strict=True)])
    error = np.abs(theirs[np.ix_(*box)] / ours - 1)[shown[np.ix_(*box)]]
    print(f"{error.size} points above 1e-4 of the peak differ by at most {error.max():.3%}")


def speed(binaries: Path) -> None:
    made = pofd.simulate(SPLINE, windowless(2, area=1.0), colours=[CONSTANT])
    maps = [each.map for each in made]
    problem = problem_of(SPLINE, prepare_survey(maps, [CONSTANT]), ())
    arguments = problem.start, uncalibrated(problem.posterior)
    both = jax.jit(jax.value_and_grad(lambda theta, posterior: posterior.log_density(theta)))
    jax.block_until_ready(both(*arguments))
    began = time.process_time()
    for _ in range(300):
        jax.block_until_ready(both(*arguments))
    ours = (time.process_time() - began) / 300

    with tempfile.TemporaryDirectory() as scratch:
        write_peer_inputs(folder := Path(scratch))
        for index, sky in enumerate(maps, 1):
            fits.writeto(folder / f"map{index}.fits", sky.data)
        (folder / "affine_spec_default.txt").write_text(
            f"dataset= map1.fits map2.fits {NOISE} {NOISE} beam1.fits beam2.fits\n"
            "mean_sub= true\nexp_conf1= 0.006\nexp_conf2= 0.006\nseed= 1\n"
        )
        runs = [run_chain(binaries, folder, "default", 2, n, flags=["-d"]) for n in (1, 11)]
    theirs = (runs[1].seconds - runs[0].seconds) / 20
    print(f"pofd_jax, value and gradient: {1e3 * ours:.2f} ms of CPU")
    print(f"pofd_affine, value: {1e3 * theirs:.0f} ms of CPU, {theirs / ours:.0f} times as long")


def fit(bands: int, output: Path | None) -> None:
    """With no starting values."""
    colours = COLOURS[: bands - 1]
    maps = [each.map for each in pofd.simulate(COUNTS, spire(bands), colours=colours, seed=1)]
    began = time.perf_counter(), time.process_time()
    result = pofd.fit(
        pofd.BrokenPowerLaw(COUNTS.nodes),
        maps,
        colours=[pofd.Colour(each.band, each.nodes) for each in colours],
        sampler="nuts" if bands == 2 else "none",
    )
    wall, cpu = np.subtract((time.perf_counter(), time.process_time()), began)
    memory = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6
    found = [
        each for block in ("counts", "colours") for each in result.summary["parameters"][block]
    ]
    for each, truth in zip(found, [*COUNTS.values, *ColourModel(colours).truth], strict=True):
        middle = each.get("median", each["best"])
        error = abs(
            each.get("upper" if truth > middle else "lower", middle + each["sigma"]) - middle
        )
        pull = (middle - truth) / error
        print(f"{each['name']:36}{truth:7.3f}{middle:7.3f} ± {error:.3f}{pull:+6.1f}σ")
    print(*result.warnings, result.summary["sampling"], result.summary["goodness_of_fit"], sep="\n")
    print(f"converged: {result.converged}; {wall:.0f} s, {cpu:.0f} s of CPU, {memory:.2f} GB")
    if output:
        result.save(output, overwrite=True)


def gain() -> None:
    """Forecast errors (dex) of each band's counts at the same nodes, alone and together."""
    plans = spire(3)
    joint = {n: pofd.forecast(COUNTS, plans[:n], colours=COLOURS[: n - 1]) for n in (2, 3)}
    print(f"{'':18}", *(f"{1e3 * flux:6g}" for flux in COUNTS.nodes), "mJy")
    for index, plan in enumerate(plans):
        own, errors = COUNTS, {}
        for bands, result in joint.items():
            table = result.counts
            if index:
                table = result.band_counts[result.band_counts["band"] == plan.band]
            if len(table):
                errors[f"{bands} bands"] = table["sigma"]
        if index:
            own = COUNTS.with_parameters(np.asarray(table["best"]))
        errors = {"alone": pofd.forecast(own, replace(plan, band=None)).counts["sigma"]} | errors
        for name, sigma in errors.items():
            print(f"{plan.band} µm, {name:10}", *(f"{each:6.3f}" for each in sigma))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    tasks = parser.add_subparsers(required=True)
    for task in (agreement, speed, fit, gain):
        command = tasks.add_parser(task.__name__)
        command.set_defaults(task=task)
        if task in (agreement, speed):
            command.add_argument("binaries", type=Path)
        elif task is fit:
            command.add_argument("bands", type=int, choices=(2, 3))
            command.add_argument("-o", "--output", type=Path, help="also save the result here")
    given = vars(parser.parse_args())
    given.pop("task")(**given)


if __name__ == "__main__":
    main()
