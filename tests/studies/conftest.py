from types import SimpleNamespace

import pytest
from small_survey import PLAN, TOML, true_counts

from pofd_jax import validate
from pofd_jax.cli import main


@pytest.fixture(scope="session")
def study(tmp_path_factory):
    """A validation of the small survey, and its checkpoint."""
    path = tmp_path_factory.mktemp("study") / "kept.jsonl"
    result = validate(true_counts(), PLAN, realisations=100, checkpoint=path)
    return SimpleNamespace(result=result, checkpoint=path)


@pytest.fixture
def pofd(tmp_path, monkeypatch, capsys):
    """Runs a command in a folder that holds plan.toml."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("POFD_CACHE", "off")
    (tmp_path / "plan.toml").write_text(TOML)

    def run(line):
        with pytest.raises(SystemExit) as stop:
            main(line.split())
        out, err = capsys.readouterr()
        return SimpleNamespace(status=stop.value.code, out=out, err=err)

    return run
