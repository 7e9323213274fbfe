"""What the commands do with a configuration, and the checks that come before any long work."""

import os
import sys
import tomllib
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import TYPE_CHECKING

from pofd_jax.automatic import CHECKPOINT, FIT_CONFIG
from pofd_jax.cli.checks import run_checks
from pofd_jax.cli.terminal import say, tell
from pofd_jax.config import Config, load_config
from pofd_jax.config.counts import GALAXY_KEYS
from pofd_jax.config.document import dump_toml, unfilled
from pofd_jax.config.facts import Facts
from pofd_jax.config.messages import Fault, key_name, refusal
from pofd_jax.config.table_warnings import table_warnings
from pofd_jax.config.tables import write_spectrum
from pofd_jax.errors import InputError
from pofd_jax.files.describe import is_fits
from pofd_jax.files.folder import atomic_file, atomic_files, check_writable
from pofd_jax.fitting import fit
from pofd_jax.inference.early_warnings import announce
from pofd_jax.inference.sampling.progress import progress_lines, set_stage
from pofd_jax.maps.planned_map import PlannedMap
from pofd_jax.maps.skymap import Map
from pofd_jax.model.placement import Placement
from pofd_jax.model.population import seen_by
from pofd_jax.model.simulate import simulate
from pofd_jax.physics.counts import Counts
from pofd_jax.runtime import find_devices
from pofd_jax.simulation.survey import SimulatedMap
from pofd_jax.simulation.write import file_names, write_maps
from pofd_jax.storage.checkpoint import has_checkpoint
from pofd_jax.storage.results import RESULT_FILES

if TYPE_CHECKING:
    from pofd_jax.results.fit_result import FitResult

_SPECTRUM = "power_spectrum.ecsv"


def check_output(file: Path | None, overwrite: bool, *, inputs: Iterable[Path | None]) -> None:
    """That a file can be written, and is none of the command's own inputs."""
    if file is None:
        return
    if os.path.isdir(file):  # noqa: PTH112
        raise InputError(f"{file} is a folder: give -o the name of a file.")
    if os.path.realpath(file) in [os.path.realpath(each) for each in inputs if each]:
        raise InputError(f"{file} is this command's own input: give -o another place.")
    check_writable(file.parent, [file.name], overwrite)


def write_config(text: str, left: Sequence[str] = (), *, output: Path | None) -> None:
    """To a file or to standard output; what remains for the user to do goes to standard error."""
    if output is None:
        sys.stdout.buffer.write(text.encode())
        sys.stdout.flush()
    else:
        with atomic_file(output) as scratch:
            scratch.write_text(text, encoding="utf-8")
        say(f"Wrote {output}")
    for each in left:
        tell(f"Not carried over: {each}")
    if marks := [key_name(key) for key, _ in unfilled(tomllib.loads(text))]:
        tell(f"Still to be filled in, as the headers do not say: {', '.join(marks)}.")


def only_config(files: Sequence[Path], facts: Facts) -> Config:
    """The configuration among the arguments of `fit`, which nothing else may stand beside."""
    file = next(each for each in files if not is_fits(each))
    if len(files) > 1:
        raise InputError(f"{file} is not a FITS file: give either maps, or one configuration.")
    config = load_config(file)
    if flags := ", ".join(map(facts.name, facts.given)):
        raise InputError(
            f"{flags} can only go with FITS maps, and {file} is a configuration: set "
            f"{', '.join(facts.given)} under its [[maps]] instead."
        )
    return config


def true_counts(config: Config) -> Counts:
    if config.counts.parameters is None:
        remedy = "has no values, which only a fit can do without: give log10_dnds or parameters."
        raise refusal(config.path, [(["counts"], remedy)])
    return config.counts


def true_clustering(config: Config) -> Placement | None:
    if (given := config.resolved().get("clustering", {})).get(
        "measure"
    ) and "catalogue" not in given:
        remedy = "is for `pofd fit`, which has maps to measure: give the power spectrum itself."
        raise refusal(config.path, [(["clustering", "measure"], remedy)])
    return config.clustering


def observed_maps(config: Config) -> list[Map]:
    _require_files(config, True, "has no data to fit: give its `file`, or run `pofd simulate`.")
    return [sky for sky in config.maps if isinstance(sky, Map)]


def planned_maps(config: Config) -> list[PlannedMap]:
    _require_files(
        config, False, "is observed: give it area, pixel, beam and noise, and no `file`."
    )
    missing: list[Fault] = [
        (["maps", index, key], f'is needed to simulate: give it, like {key} = "{example}".')
        for index, table in enumerate(config.resolved()["maps"])
        for key, example in (("area", "10 deg2"), ("pixel", "6 arcsec"))
        if key not in table
    ]
    if missing:
        raise refusal(config.path, missing)
    return [sky for sky in config.maps if isinstance(sky, PlannedMap)]


def _require_files(config: Config, wanted: bool, remedy: str) -> None:
    for index, table in enumerate(config.resolved()["maps"]):
        if ("file" in table) != wanted:
            raise refusal(config.path, [(["maps", index], remedy)])


def check_fit(folder: Path, overwrite: bool, resume: bool, device: str | None) -> None:
    """What can be known to be wrong before the maps are read."""
    check_writable(folder, RESULT_FILES, overwrite)
    if not has_checkpoint(folder / CHECKPOINT, resume) and resume:
        tell(f"There is no checkpoint in {folder}, so the fit starts from the beginning.")
    find_devices(device)


def check_tables(config: Config, maps: Sequence[Map | PlannedMap]) -> list[str]:
    """Warn of what is unlikely in the configuration's tables, and list the warnings."""
    announce(doubts := table_warnings(config, maps))
    return doubts


@progress_lines("Finding the best fit and its errors", tell)
def fit_and_save(
    config: Config,
    maps: Sequence[Map],
    folder: Path,
    overwrite: bool,
    resume: bool,
    device: str | None,
) -> "FitResult":
    doubts = check_tables(config, maps)
    truth = config.truth and seen_by(config.truth, maps[:1])[0]
    result = fit(
        config.counts,
        maps,
        colours=config.colours,
        priors=config.priors,
        clustering=config.clustering,
        progress=True,
        device=device,
        checkpoint=folder / CHECKPOINT,
        resume=resume,
        **config.fit_options,
    )
    if doubts:
        result = result.with_summary(warnings=doubts)
    if truth is not None:
        result = result.with_truth(truth)
    try:
        for checked in run_checks(config, maps, result):
            result = checked
    finally:  # Ctrl-C in a long check keeps the fit
        set_stage("Writing the results")
        result.save(folder, overwrite=overwrite, config=config.resolved())
        (folder / CHECKPOINT).unlink(missing_ok=True)
    return result


def simulated(config: Config) -> list[SimulatedMap]:
    counts, maps, seed = true_counts(config), planned_maps(config), config.fit_options["seed"]
    clustering, colours = true_clustering(config), config.colours
    check_tables(config, maps)
    return simulate(counts, maps, seed=seed, clustering=clustering, colours=colours)


def check_simulation_folder(config: Config, folder: Path, overwrite: bool) -> None:
    names = [name for each in file_names(planned_maps(config)) for name in each.values()]
    check_output(folder / FIT_CONFIG, True, inputs=[config.path])
    if source := config.resolved().get("clustering", {}).get("power_spectrum"):
        check_output(folder / _SPECTRUM, overwrite, inputs=[Path(source)])
    check_writable(folder, [*names, FIT_CONFIG], overwrite)


def write_simulation(config: Config, maps: Sequence[SimulatedMap], folder: Path) -> list[str]:
    """Write the maps and a configuration that needs nothing outside the folder; list the files."""
    given = config.resolved()
    if "file" in given["counts"]:
        given["counts"] = {
            "model": "broken_power_law",
            "nodes": [f"{node!r} Jy" for node in config.counts.nodes],
            "log10_dnds": config.counts.values.tolist(),
            "fixed": config.counts.fixed,
            "source_size": given["counts"].get("source_size"),
        }
    given["counts"]["fixed"] = given["counts"]["fixed"] or None
    shape = ("model", "nodes", "log10_dnds", "parameters", "pivot", *GALAXY_KEYS)
    given["report"]["truth"] = {key: given["counts"].get(key) for key in shape}
    remark = (
        f"Fits the maps simulated from {config.path.name}. The fit starts from the true counts; "
        "[report] keeps them to be drawn, whatever [counts] is changed to."
    )
    with atomic_files(folder) as scratch:
        spectrum = config.clustering and config.clustering.spectrum
        if config.clustering and not spectrum:
            given["clustering"] = {"measure": True, "model": "halo"}
        elif spectrum and "power_spectrum" in given["clustering"]:
            given["clustering"]["power_spectrum"] = _SPECTRUM
            write_spectrum(spectrum, scratch / _SPECTRUM)
        document = given | {"maps": write_maps(maps, scratch, planned_maps(config))}
        (scratch / FIT_CONFIG).write_text(dump_toml(document, remark), encoding="utf-8")
        return sorted(path.name for path in scratch.iterdir())
