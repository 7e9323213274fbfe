"""A whole fit: maps in, result out."""

from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import asdict, replace
from os import PathLike

from pofd_jax.errors import InputError
from pofd_jax.inference.clustered import examine, examine_bands
from pofd_jax.inference.priors import Prior
from pofd_jax.inference.sampling import import_libraries, sample
from pofd_jax.inference.sampling.checkpoint import Checkpoint
from pofd_jax.inference.sampling.settings import Sampler, Settings
from pofd_jax.inference.solve import Errors, Solution, check_errors, solve, solve_all
from pofd_jax.maps.alignment import prepare_survey
from pofd_jax.maps.bands import refuse_bands
from pofd_jax.maps.prepared import PreparedMap
from pofd_jax.maps.skymap import Map
from pofd_jax.physics.clustering import Clustering
from pofd_jax.physics.colours import Colour
from pofd_jax.physics.counts import Counts
from pofd_jax.results.fit_result import Appraisal, FitResult
from pofd_jax.runtime import describe, find_devices, on_device, serial_blas
from pofd_jax.spectra.survey import SpectrumOfMaps


def _listed(maps: Map | Sequence[Map]) -> list[Map]:
    return list(maps) if isinstance(maps, Sequence) else [maps]


def prepare_observed(
    maps: Map | Sequence[Map], colours: Sequence[Colour] = ()
) -> list[PreparedMap]:
    maps = _listed(maps)
    for sky in maps:
        if not isinstance(sky, Map):
            raise InputError(
                f"a fit needs observed maps, but {getattr(sky, 'name', sky)!r} has no data: give "
                "it a file, or simulate it first."
            )
    return prepare_survey(maps, colours)


def solve_maps(
    counts: Counts,
    maps: Map | Sequence[Map],
    priors: Sequence[Prior],
    errors: Errors,
    clustering: Clustering | None = None,
    colours: Sequence[Colour] = (),
    *,
    rough: bool = False,
) -> Solution:
    """`rough` is as in `examine`."""
    skies, prepared = _listed(maps), prepare_observed(maps, colours)
    if colours:
        spectrum, warnings = None, examine_bands(skies, prepared, clustering)
    else:
        priors, spectrum, warnings = examine(skies, prepared, priors, clustering, rough=rough)
    return _examined(solve(counts, prepared, priors, errors), spectrum, warnings)


def _examined(solution: Solution, spectrum: SpectrumOfMaps | None, warnings: list[str]) -> Solution:
    return replace(solution, spectrum=spectrum, warnings=(*solution.warnings, *warnings))


def fit(
    counts: Counts,
    maps: Map | Sequence[Map],
    *,
    colours: Sequence[Colour] = (),
    priors: Sequence[Prior] = (),
    clustering: Clustering | None = None,
    sampler: Sampler = "nuts",
    errors: Errors = "calibrated",
    min_ess: int = 400,
    seed: int = 0,
    progress: bool = False,
    device: str | None = None,
    checkpoint: str | PathLike | None = None,
    resume: bool = False,
) -> FitResult:
    """Fit a model of the counts to the histograms of one or more maps.

    Args:
        colours: For several bands, one for each but the first map's, whose counts are fitted.
        clustering: How the sources are clustered; None takes them as Poisson.
        sampler: "nuts", "metropolis" (the paper's), or "none" for the best fit and its errors.
        errors: "calibrated", or "beam_area" for the paper's rule.
        min_ess: Sample until every parameter has this bulk ESS, and R-hat is below 1.01.
        seed: The same seed gives the same draws.
        progress: Show a progress bar on standard error.
        device: "cpu", "gpu" (all there are) or one such as "gpu:1". By default, JAX's choice.
        checkpoint: A file in which to save the chains as they run. It is left there at the end,
            for you to delete once the result is saved.
        resume: Continue from `checkpoint` if it exists, to the draws of an unbroken run.
    """
    check_errors(errors)
    settings, devices = Settings(sampler, min_ess, seed), find_devices(device)
    if resume and checkpoint is None:
        raise InputError("resume=True needs a checkpoint to resume from: give checkpoint=path.")
    saved = None if checkpoint is None else Checkpoint(checkpoint, resume, settings, errors)
    run = asdict(settings) | {"errors": errors, "device": describe(devices)}

    def appraise(solution: Solution) -> Appraisal:
        with on_device(device):  # which holds for one thread only
            return Appraisal.of(solution)

    # Compiling leaves Python and the other cores idle, so a second thread does what it can ahead.
    with on_device(device), serial_blas(), ThreadPoolExecutor(1) as aside:
        libraries = None if sampler == "none" else aside.submit(import_libraries)
        rough = saved is not None and saved.version == 1
        solution = solve_maps(counts, maps, priors, errors, clustering, colours, rough=rough)
        appraisal, draws = aside.submit(appraise, solution), None
        if libraries is not None:
            libraries.result()
            draws = sample(
                solution, **asdict(settings), progress=progress, devices=devices, checkpoint=saved
            )
        return FitResult.from_fit(solution, draws, run, appraisal.result())


def fit_many(
    counts: Counts,
    surveys: Sequence[Map | Sequence[Map]],
    *,
    priors: Sequence[Prior] = (),
    errors: Errors = "calibrated",
    device: str | None = None,
) -> list[FitResult]:
    """The best fit and Gaussian errors of each of many data sets, found together in one `vmap`.

    Each is the result of `fit` with `sampler="none"`, for Poisson sources in one band. Data sets
    share a `vmap` if their maps, beams and zones correspond.

    Args:
        surveys: For each data set, its map or its list of maps.
    """
    check_errors(errors)
    if not isinstance(surveys, Sequence) or not surveys:
        raise InputError("surveys must be a list that holds the map, or maps, of each data set.")
    for maps in surveys:
        refuse_bands(maps, "fit_many")
    run = {"sampler": "none", "errors": errors, "device": describe(find_devices(device)[:1])}
    with on_device(device), serial_blas():
        prepared, results = [*map(prepare_observed, surveys)], []
        solutions = solve_all(counts, prepared, priors, errors)
        for maps, ready, solution in zip(surveys, prepared, solutions, strict=True):
            _, spectrum, warnings = examine(_listed(maps), ready, priors, None)
            results.append(FitResult.from_fit(_examined(solution, spectrum, warnings), None, run))
    return results
