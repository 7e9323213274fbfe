"""A fit of FITS files with no settings, and the configuration that it leaves to repeat it by."""

import os
from collections.abc import Callable, Sequence
from itertools import count
from os import PathLike
from pathlib import Path
from typing import Any

from pofd_jax.config import Config
from pofd_jax.config.document import parse_toml
from pofd_jax.config.facts import Facts
from pofd_jax.config.starter import Stated, choose_config
from pofd_jax.errors import InputError
from pofd_jax.files.folder import atomic_file, check_writable
from pofd_jax.fitting import fit
from pofd_jax.inference.sampling.settings import Sampler, Settings
from pofd_jax.inference.solve import Errors, check_errors
from pofd_jax.maps.overlap import without_overlaps
from pofd_jax.maps.skymap import Map
from pofd_jax.results.fit_result import FitResult
from pofd_jax.runtime import find_devices
from pofd_jax.storage.checkpoint import has_checkpoint
from pofd_jax.storage.results import RESULT_FILES

FIT_CONFIG = "fit.toml"
CHECKPOINT = "checkpoint.npz"


def fit_files(
    files: str | PathLike | Sequence[str | PathLike],
    output: str | PathLike | None = None,
    *,
    unit: Any = None,
    beam: Any = None,
    wavelength: Any = None,
    pixel: Any = None,
    hdu: Any = None,
    noise: Any = None,
    primary_beam: Any = None,
    exclude: Any = None,
    sampler: Sampler | None = None,
    errors: Errors = "calibrated",
    min_ess: int = 400,
    seed: int = 0,
    chains: int | None = None,
    explain: bool = True,
    progress: bool = False,
    device: str | None = None,
    overwrite: bool = False,
    resume: bool = False,
) -> FitResult:
    """Fit smooth counts to FITS maps, with the filter, priors and clustering chosen from them.

    Several files are fields of one band, or bands of one field. `unit` to `primary_beam` are needed
    only where the headers lack them, and an `InputError` names all that are. Each is one value for
    all the files, or a list with one for each. The rest are as for `fit`.

    Args:
        output: A folder for the result's files, its checkpoint, and the fit.toml that repeats it.
        beam: A width, the name of a preset, a FITS file, a `GaussianBeam`, or a dict of the keys of
            a configuration's `beam`.
        noise: The rms of one pixel, with its unit: "9 mJy/beam".
        primary_beam: A width or a FITS file, followed by ",corrected" or ",uncorrected" unless the
            map's name or PBCOR card says it was corrected; or a Gaussian `PrimaryBeam`, or "none".
        exclude: DS9 region files and circles, to leave out of every map.
        sampler: By default "auto", but "none" for three bands.
        explain: Print each choice, with its reason.
        overwrite: Replace the results in `output`. Another fit.toml there is renamed.

    Example:
        >>> result = pofd.fit_files("field_250.fits", sampler="none", explain=False)
        >>> result.converged
        True
    """
    paths = list(files) if isinstance(files, list | tuple) else [files]
    if not paths or not all(isinstance(each, str | PathLike) for each in paths):
        raise InputError(f"files must be a FITS file's path or a list of them, not {files!r}.")
    if resume and output is None:
        raise InputError("resume=True needs the folder to resume from: give output=path.")
    check_errors(errors)
    settings = Settings(sampler or "auto", min_ess, seed, chains)
    find_devices(device)
    folder = None if output is None else Path(output)
    if folder is not None:
        check_writable(folder, RESULT_FILES, overwrite)
        has_checkpoint(folder / CHECKPOINT, resume)
    facts = {"unit": unit, "beam": beam, "wavelength": wavelength, "pixel": pixel, "hdu": hdu}
    facts |= {"noise": noise, "primary_beam": primary_beam, "exclude": exclude}
    options: dict[str, Any] = {"errors": errors, "min_ess": int(min_ess), "seed": int(seed)}
    options |= {} if chains is None else {"chains": settings.chains}
    config, maps = configure(
        [Path(each).expanduser() for each in paths if isinstance(each, str | PathLike)],
        folder,
        Facts(facts, flags=False),
        overwrite,
        print if explain else lambda _: None,
        {"fit": options | ({} if sampler is None else {"sampler": sampler})},
    )
    result = fit(
        config.counts,
        maps,
        colours=config.colours,
        priors=config.priors,
        clustering=config.clustering,
        progress=progress,
        device=device,
        checkpoint=None if folder is None else folder / CHECKPOINT,
        resume=resume,
        **config.fit_options,
    )
    resolved = config.resolved()
    compared, firas = resolved["report"].get("compare", ()), resolved["report"].get("firas")
    result = result.compared_with(*compared, firas=firas).with_summary(configuration=resolved)
    if folder is not None:
        result.save(folder, overwrite=overwrite)
        (folder / CHECKPOINT).unlink(missing_ok=True)
    return result


def configure(
    paths: Sequence[Path],
    folder: Path | None,
    facts: Facts,
    overwrite: bool,
    say: Callable[[str], None],
    stated: Stated | None = None,
) -> tuple[Config, list[Map]]:
    """Choose a configuration, explain it, and keep it in `folder` once its maps have been read.

    The fit is of what that file says, so the file repeats it exactly.
    """
    starter = choose_config(paths, folder, facts, ask=True, stated=stated)
    file = (folder or Path()) / FIT_CONFIG
    is_new = folder is not None and _is_new(file, starter.text, overwrite)
    config = Config(parse_toml(starter.text, file), file)
    maps = [sky for sky in config.maps if isinstance(sky, Map)]
    without_overlaps(maps)  # which refuses maps of the same sky
    for reason in starter.reasons:
        say(reason)
    if is_new:
        with atomic_file(file) as scratch:
            scratch.write_bytes(starter.text.encode())
            if os.path.lexists(file):
                names = (file.with_name(f"fit.{number}.toml") for number in count(1))
                kept = file.rename(next(name for name in names if not os.path.lexists(name)))
                say(f"The earlier {FIT_CONFIG} is kept as {kept}.")
    if folder is not None:
        say(f"These choices are in {file}, which repeats the fit.")
    return config, maps


def _is_new(file: Path, text: str, overwrite: bool) -> bool:
    """Whether the text has yet to be written. Refuses to displace another without leave."""
    check_writable(file.parent, [file.name], overwrite=True)
    if not file.exists():
        return True
    if file.read_bytes() == text.encode():
        return False
    if (file.parent / CHECKPOINT).exists():
        raise InputError(
            f"the interrupted fit in {file.parent} has other choices than these, in {file}: "
            f"continue it with `pofd fit {file} -o {file.parent} --resume`, or start elsewhere."
        )
    if not overwrite:
        raise InputError(
            f"{file} is there already, with other choices than these: fit it with `pofd fit {file}`"
            ", choose another place, or set it aside with --overwrite (overwrite=True in Python)."
        )
    return True
