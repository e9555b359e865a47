import json
import os

import pytest

from mlmc_hpc.cli import main
from mlmc_hpc.cli.init import EXAMPLES
from mlmc_hpc.study.build import build_job
from mlmc_hpc.study.reader import read_study
from tests.support import ROOT

NAMES = sorted(path.stem for path in EXAMPLES.glob("*/*.toml"))
NEEDS = dict.fromkeys(["beam", "plume", "unconfined"], pytest.mark.firedrake) | {
    "modflow": pytest.mark.modflow
}


@pytest.fixture(autouse=True)
def empty_directory(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("sys.argv", ["mlmc-hpc"])
    monkeypatch.setattr("os.environ", dict(os.environ))


@pytest.mark.parametrize("name", [pytest.param(n, marks=NEEDS.get(n, ())) for n in NAMES])
def test_an_example_comes_with_all_that_it_needs_and_has_one_copy(tmp_path, name):
    assert main(["init", name]) == 0
    assert build_job(read_study(tmp_path / f"{name}.toml"), tmp_path).model.refinement > 1
    for path in tmp_path.glob("*.*"):
        assert (ROOT / "drivers" / path.name).samefile(EXAMPLES / name / path.name)


def test_the_list_has_every_example_and_so_has_the_manual(tmp_path, capsys):
    assert main(["init", "--json"]) == 0
    listed = json.loads(capsys.readouterr().out)["examples"]
    assert list(listed) == NAMES
    manual = (ROOT / "docs/study-file.md").read_text().partition("### Examples")[2]
    assert all(f"`{name}`" in manual and purpose[-1] in ".?" for name, purpose in listed.items())
    assert not any(tmp_path.iterdir())


def test_nothing_is_written_if_one_file_exists_or_the_name_is_wrong(tmp_path, capsys):
    (tmp_path / "site-wells.csv").write_text("mine")
    assert [main(["init", name]) for name in ("site", "aquifr", "../examples/site")] == [2, 2, 2]
    complaints = capsys.readouterr().err
    assert "already has site-wells.csv" in complaints
    assert "did you mean 'aquifer'?" in complaints
    assert [path.read_text() for path in tmp_path.iterdir()] == ["mine"]
