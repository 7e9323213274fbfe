"""What each command does. Those that can fail to converge return whether they did."""

from contextlib import AbstractContextManager
from pathlib import Path
from typing import Any

from pofd_jax.automatic import configure
from pofd_jax.cli import steps, studies
from pofd_jax.cli.display import early_warnings_told, print_result
from pofd_jax.cli.terminal import say
from pofd_jax.config import load_config
from pofd_jax.config.affine import convert_affine
from pofd_jax.config.document import path_from
from pofd_jax.config.facts import Facts
from pofd_jax.config.starter import Stated, starter_config
from pofd_jax.config.surveys import survey_config
from pofd_jax.demo import INTRODUCTION, TRUTH, demo_configs, write_field
from pofd_jax.errors import InputError
from pofd_jax.files.describe import is_fits
from pofd_jax.files.folder import atomic_file
from pofd_jax.files.galaxies import Galaxies
from pofd_jax.prediction import predict as predict_pofd
from pofd_jax.runtime import all_threads_on as all_threads_on
from pofd_jax.runtime import enable_cache, keep_freed_memory
from pofd_jax.storage.arviz_trees import do_without_arviz
from pofd_jax.storage.painter import painter


def process_for_a_fit() -> AbstractContextManager:
    """For a process that does one fit and ends, and that has not used JAX yet."""
    keep_freed_memory()
    do_without_arviz()
    return painter()


def demo(output: Path, overwrite: bool, resume: bool, device: str | None) -> bool:
    enable_cache()
    steps.check_fit(output, overwrite, resume, device)
    truth, _ = demo_configs()
    say(INTRODUCTION)
    file = write_field(steps.simulated(truth)[0].map, output, overwrite)
    setup, maps = configure([file], output, Facts(), overwrite, say, {"report": {"truth": TRUTH}})
    with early_warnings_told() as told:
        result = steps.fit_and_save(setup, maps, output, overwrite, resume, device)
    print_result(result, output, truth=truth.counts, told=told)
    return result.converged


def init(
    maps: list[Path] | None,
    output: Path | None,
    facts: Facts,
    from_affine: tuple[Path, Path] | None,
    survey: str | None,
    overwrite: bool,
) -> None:
    enable_cache()
    steps.check_output(output, overwrite, inputs=[*(maps or ()), *(from_affine or ())])
    folder = None if output is None else output.parent
    alone = sum(each is not None for each in (maps or None, from_affine, survey)) == 1
    if alone and maps:
        steps.write_config(starter_config(maps, folder, facts), output=output)
    elif alone and from_affine is not None and not facts.given:
        steps.write_config(*convert_affine(*from_affine, folder), output=output)
    elif alone and survey is not None and not facts.given:
        steps.write_config(survey_config(survey), output=output)
    else:
        raise InputError(
            "give either a map (pofd init MAP), --survey NAME, or --from-affine INIT SPEC."
        )


def fit(
    files: list[Path], output: Path, facts: Facts, overwrite: bool, resume: bool, device: str | None
) -> bool:
    enable_cache()
    with early_warnings_told() as told:
        if all(map(is_fits, files)):
            steps.check_fit(output, overwrite, resume, device)
            setup, maps = configure(files, output, facts, overwrite, say)
        else:
            setup = steps.only_config(files, facts)
            steps.check_fit(output, overwrite, resume, device)
            maps = steps.observed_maps(setup)
        result = steps.fit_and_save(setup, maps, output, overwrite, resume, device)
    print_result(result, output, told=told)
    return result.converged


def test(
    model: Path,
    files: list[Path],
    output: Path,
    facts: Facts,
    catalogue: dict[str, str | None],
    overwrite: bool,
    device: str | None,
) -> bool:
    """`catalogue` has the keys of [counts] that only a catalogue has."""
    enable_cache()
    if not model.is_file():
        raise InputError(f"there is no file {model}: give a table of counts, or a catalogue.")
    if other := next((each for each in files if each.is_file() and not is_fits(each)), None):
        raise InputError(f"{other} is not a FITS map: give the model first, and then the maps.")
    steps.check_fit(output, overwrite, False, device)
    keys = {key: value for key, value in catalogue.items() if value is not None}
    kind = "catalogue" if keys or Galaxies(model).has_positions() else "table"
    counts = {"model": kind, "file": path_from(output, model), **keys}
    stated: Stated = {"counts": counts, "fit": {"sampler": "none"}}
    with early_warnings_told() as told:
        setup, maps = configure(files, output, facts, overwrite, say, stated)
        result = steps.fit_and_save(setup, maps, output, overwrite, False, device)
    print_result(result, output, told=told)
    return result.converged


@early_warnings_told()
def predict(config: Path, output: Path, overwrite: bool) -> None:
    enable_cache()
    setup = load_config(config)
    steps.check_output(output, overwrite, inputs=[config])
    clustering, counts = steps.true_clustering(setup), steps.true_counts(setup)
    steps.check_tables(setup, [sky := setup.read_map(0)])
    table = predict_pofd(counts, sky, clustering=clustering)
    with atomic_file(output) as scratch:
        table.write(scratch, format="ascii.ecsv")
    say(f"Wrote P(D) at {len(table):,} deflections to {output}")


@early_warnings_told()
def simulate(config: Path, output: Path, overwrite: bool) -> None:
    enable_cache()
    setup = load_config(config)
    steps.check_simulation_folder(setup, output, overwrite)
    written = steps.write_simulation(setup, steps.simulated(setup), output)
    say(f"Wrote {', '.join(written)} to {output}")


def forecast(config: Path, output: Path, overwrite: bool) -> bool:
    enable_cache()
    with early_warnings_told() as told:
        result = studies.forecast_and_save(load_config(config), output, overwrite)
    studies.print_study(result, output, told)
    return result.converged


def validate(config: Path, output: Path, **options: Any) -> bool:
    enable_cache()
    with early_warnings_told() as told:
        result = studies.validate_and_save(load_config(config), output, **options)
    studies.print_study(result, output, told)
    return result.converged
