"""Time pofd_affine, by running its own programs on the eight-zone benchmark survey.

Only its worker process is charged: the master, which hands out proposals, counts as free.
"""

import os
import re
import shutil
import subprocess
import tempfile
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import h5py
import numpy as np

BEST_KNOWN = 490  # likelihoods an effective draw, in the run that gave affine_posterior.ecsv

_WALKERS = 40
_TIMED_WALKERS = 10
_LEAST_BURN = 10  # steps; the program accepts no fewer
_TIMED_STEPS = {"tuned": 200, "default": 20}
_LOCAL_MPI = {
    "btl": "self,vader",
    "pml": "ob1",
    "plm": "isolated",
    "oob_tcp_if_include": "lo",
    "hwloc_base_binding_policy": "none",
    "rmaps_base_oversubscribe": "1",
}


@dataclass(frozen=True)
class Run:
    """One MCMC run: the worker's CPU time, and draws of shape (walker, step, parameter)."""

    seconds: float
    chain: np.ndarray
    log_likelihood: np.ndarray


@dataclass(frozen=True)
class Efficiency:
    """What a long chain cost, without its burn-in and set-up.

    `effective_draws` is the least bulk ESS of any node. Trust it only where `r_hat` is near 1.
    """

    seconds_per_effective_draw: float
    likelihoods_per_effective_draw: float
    effective_draws: float
    r_hat: float

    @classmethod
    def of(cls, chain: np.ndarray, seconds: float) -> "Efficiency":
        """Walkers count as independent chains, which can only flatter an ensemble sampler."""
        import arviz as az
        import xarray as xr

        draws = xr.Dataset({"nodes": (("chain", "draw", "node"), chain)})
        effective = float(az.ess(draws)["nodes"].min())
        r_hat = float(az.rhat(draws)["nodes"].max())
        return cls(seconds / effective, chain[..., 0].size / effective, effective, r_hat)


def run_chain(
    binaries: Path,
    benchmark: Path,
    settings: str,
    walkers: int,
    steps: int,
    burn: int = _LEAST_BURN,
    flags: Sequence[str] = (),
) -> Run:
    """Sample with the "tuned" or "default" settings: one likelihood a step for each walker."""
    program = [str(Path(binaries).resolve() / "pofd_affine_mcmc"), "--fixedburn", "--initsteps=0"]
    program += [f"--minburn={burn}", f"--nwalkers={walkers}", f"--nsamples={walkers * steps}"]
    program += [*flags, "affine_init.txt", f"affine_spec_{settings}.txt", "chain.h5"]
    timed = ["bash", "-c", '"$@" && times > worker.txt', "worker", *program]
    options = [word for pair in _LOCAL_MPI.items() for word in ("--mca", *pair)]
    user = "nobody" if os.geteuid() == 0 else None  # Open MPI is not to be run as root
    with tempfile.TemporaryDirectory() as scratch:
        folder = Path(scratch)
        for file in Path(benchmark).iterdir():
            shutil.copyfile(file, folder / file.name)
        if user:
            shutil.chown(folder, user)
        done = subprocess.run(
            ["mpiexec", *options, "-n", "1", *program, ":", "-n", "1", *timed],
            cwd=folder,
            env={"PATH": os.environ["PATH"], "HOME": scratch, "TMPDIR": scratch}
            | {key: os.environ[key] for key in ("LD_LIBRARY_PATH",) if key in os.environ},
            user=user,
            group=65534 if user else None,
            extra_groups=[] if user else None,
            capture_output=True,
            text=True,
        )
        if done.returncode:
            raise RuntimeError(f"pofd_affine_mcmc failed:\n{done.stdout}{done.stderr}")
        clocks = re.findall(r"(\d+)m([\d.]+)s", (folder / "worker.txt").read_text())
        with h5py.File(folder / "chain.h5") as file:
            chain = np.asarray(file["Chains/Chain"], float)
            values = np.asarray(file["Chains/Likelihood"], float)
    seconds = sum(60 * int(minutes) + float(seconds) for minutes, seconds in clocks)
    return Run(seconds, chain, values)


def likelihood_seconds(binaries: Path, benchmark: Path, settings: str) -> float:
    """CPU seconds for one likelihood: the difference of two runs, so that set-up cancels."""
    steps = _TIMED_STEPS[settings]
    short, long = (
        run_chain(binaries, benchmark, settings, _TIMED_WALKERS, 1 + more) for more in (0, steps)
    )
    return (long.seconds - short.seconds) / (_TIMED_WALKERS * steps)


def sampling_efficiency(
    binaries: Path, benchmark: Path, *, steps: int = 6000, burn: int = 1000
) -> Efficiency:
    """Run a tuned chain."""
    set_up = run_chain(binaries, benchmark, "tuned", _WALKERS, 1)
    run = run_chain(binaries, benchmark, "tuned", _WALKERS, steps, burn)
    seconds = (run.seconds - set_up.seconds) * steps / (steps - 1 + burn - _LEAST_BURN)
    nodes = len(np.loadtxt(Path(benchmark) / "affine_init.txt"))
    return Efficiency.of(run.chain[..., :nodes], seconds)
