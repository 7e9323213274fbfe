"""Every command that reads a table says, once, that its units look wrong."""

import json
from pathlib import Path

import numpy as np
import pytest
from astropy.table import Table
from configs import COUNTS, PLANNED, command

from pofd_jax import load_result
from pofd_jax.config import load_config
from pofd_jax.config.table_warnings import table_warnings

STORED = Path(__file__).parents[1] / "stored" / "v2"
FLUX, DNDS = np.array([0.002, 0.01, 0.045, 0.2]), 10 ** np.array([7.0, 5.9, 4.0, 1.4])
TABLE = '[counts]\nmodel = "table"\nfile = "bare.txt"\n'
SPIRE = PLANNED.replace('fwhm = "18 arcsec"', 'preset = "spire-250"')
CASES = {
    "far from any known sky: S^2.5": (TABLE + PLANNED, [1e3 * FLUX, DNDS]),
    "dex below those of Glenn": (TABLE + SPIRE, [FLUX, DNDS / 1e3]),
    "as multipoles would": (
        COUNTS + '[clustering]\npower_spectrum = "bare.txt"\n' + PLANNED,
        [[216, 2160, 21600], [1e6, 1e5, 1e4]],
    ),
}


def plan(folder, text, columns):
    np.savetxt(folder / "bare.txt", np.transpose(columns))
    (folder / "plan.toml").write_text(text)
    return folder / "plan.toml"


@pytest.fixture(autouse=True)
def no_long_work(monkeypatch):
    for name, stand_in in {
        "cli.commands.predict_pofd": lambda *_, **__: Table({"d": [0.0]}),
        "cli.steps.simulate": lambda *_, **__: [],
        "cli.steps.write_simulation": lambda *_: [],
        "cli.studies.forecast": lambda **_: load_result(STORED / "forecast"),
        "cli.studies.validate": lambda **_: load_result(STORED / "validation"),
        "report.page.render_page": lambda _: "page",
    }.items():
        monkeypatch.setattr(f"pofd_jax.{name}", stand_in)


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("name", ["predict", "simulate", "forecast", "validate"])
@pytest.mark.parametrize("message", CASES)
def test_each_command_warns_once_and_a_study_keeps_it(name, message, tmp_path, capsys):
    assert command(name, plan(tmp_path, *CASES[message]), "-o", tmp_path / "out") == 0
    printed = capsys.readouterr()
    assert printed.err.count(message) == 1 and message not in printed.out
    if name in ("forecast", "validate"):
        kept = json.loads((tmp_path / "out" / "summary.json").read_text())["warnings"]
        assert sum(message in each for each in kept) == 1


@pytest.mark.parametrize("columns", [[FLUX, DNDS], [FLUX, 5 * DNDS], [FLUX / 1e3, DNDS * 1e6]])
def test_counts_like_the_published_or_at_other_fluxes_pass(columns, tmp_path):
    config = load_config(plan(tmp_path, TABLE + SPIRE, columns))
    assert table_warnings(config, config.maps) == []
