"""What users stored in format version 1. Never write the files in `v1` again."""

import shutil
from pathlib import Path

import numpy as np
import pytest
from astropy.table import Table

import pofd_jax as pofd
from pofd_jax.inference.sampling import run

pytestmark = pytest.mark.slow

STORED = Path(__file__).parent / "v1"


@pytest.mark.parametrize("name", ["poisson", "measured"])
def test_chains_resume_to_the_result_that_their_release_gave(tmp_path, monkeypatch, name):
    config = pofd.load_config(STORED / f"{name}.toml")
    path = Path(shutil.copy(STORED / f"{name}.npz", tmp_path))
    monkeypatch.setattr(run.Separate, "advance", None)
    result = pofd.fit(
        config.counts,
        config.maps,
        priors=config.priors,
        clustering=config.clustering,
        checkpoint=path,
        resume=True,
        **config.fit_options,
    )
    before = Table.read(STORED / f"{name}.ecsv")
    for column in before.colnames:
        np.testing.assert_allclose(result.counts[column], before[column], atol=1e-4)
    noted = any("earlier release" in each for each in result.summary["warnings"])
    assert noted == (name == "measured")
    with np.load(path) as saved:
        assert saved["format_version"] == 1


def test_a_spectrum_that_is_only_reported_does_not_loosen_the_check_of_the_inputs(tmp_path):
    config = pofd.load_config(STORED / "poisson.toml")
    path = Path(shutil.copy(STORED / "poisson.npz", tmp_path))
    moved = pofd.BrokenPowerLaw(config.counts.nodes, config.counts.values, bounds={2: (-5, 5.0001)})
    with pytest.raises(pofd.InputError, match="counts model, bounds or priors"):
        pofd.fit(moved, config.maps, checkpoint=path, resume=True, **config.fit_options)


def test_realisations_are_taken_up_and_not_run_again(tmp_path):
    config = pofd.load_config(STORED / "plan.toml")
    path = Path(shutil.copy(STORED / "realisations.jsonl", tmp_path))
    options = {"priors": config.priors, "clustering": config.clustering, "checkpoint": path}
    result = pofd.validate(config.counts, config.maps, realisations=10, **options)
    assert len(result.summary["fits"]["index"]) == 10
    assert path.read_bytes() == (STORED / "realisations.jsonl").read_bytes()
