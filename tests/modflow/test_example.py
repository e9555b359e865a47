import os
import runpy
import shutil
import signal
import sys

import numpy as np
import pytest

from mlmc_hpc.cli.init import EXAMPLES
from tests.support import COMMAND, until

EXAMPLE = EXAMPLES / "modflow/modflow.py"


@pytest.fixture
def example():
    """Its global names, which a test may change."""
    return runpy.run_path(str(EXAMPLE))["simulate"].__globals__


def uniform(example, level, k):
    return example["simulate"](level, {"k": np.full(example["centres"](level).shape[:2], k)})


@pytest.mark.modflow
def test_it_converges_on_two_ranks_and_leaves_nothing_behind(box, tmp_path_factory):
    scratch = tmp_path_factory.mktemp("scratch")
    box.command("init", "modflow").expect(0)
    run, options = ("run", "modflow.toml", "--json"), {"env": {"TMPDIR": str(scratch)}}
    result = box.command(*run, ranks=2, **options).expect(0).json
    assert result["converged"]
    assert not result["warnings"]
    for name in ("wetland_head", "baseflow"):
        whole, first, second = (level["variance"][name] for level in result["levels"][:3])
        assert second < first < whole / 10
    assert not list(scratch.iterdir())
    new = {path.name for path in box.directory.iterdir() if path.suffix not in (".out", ".err")}
    assert new == {"modflow.h5"} | {path.name for path in EXAMPLE.parent.glob("*.*")}

    # The files of past samples must not be taken for data that have gone missing.
    again = box.command(*run, **options).expect(0).json
    assert (again["quantities"], again["warnings"]) == (result["quantities"], [])


@pytest.mark.modflow
def test_without_pumping_it_tends_to_dupuits_solution(example):
    example["PUMPING"], k, recharge, length = 0, 5, example["RECHARGE"], 2000
    # For the flow q into the river, per metre: h² = (RIVER + q / 2)² + (2 q x − R x²) / k.
    squares = np.polynomial.Polynomial([example["RIVER"], 1 / 2]) ** 2
    at_lake = squares + np.polynomial.Polynomial([-recharge * length**2, 2 * length]) / k
    q = max((at_lake - example["LAKE"] ** 2).roots())
    head = np.sqrt(squares(q) + (2 * q * 1000 - recharge * 1000**2) / k)

    found = [uniform(example, level, k) for level in range(3)]
    assert found[-1]["baseflow"] == pytest.approx(1000 * q, rel=1e-4)
    assert found[-1]["wetland_head"] == pytest.approx(head, abs=1e-4)


@pytest.mark.modflow
def test_the_field_meets_the_grid_the_right_way_round(example):
    x, y = np.moveaxis(example["centres"](1), -1, 0)

    def head(near_x, near_y):
        k = np.where(np.hypot(x - near_x, y - near_y) < 200, 0.5, 10)
        return example["simulate"](1, {"k": k})["wetland_head"]

    # A lens dams the flow to the west: the wetland's head rises if it lies just upstream of one.
    assert head(800, 250) > head(800, 750) + 0.05 > head(1200, 250) + 0.1


@pytest.mark.modflow
def test_a_dry_cell_is_a_failed_sample(example):
    example["PUMPING"] = 2e4
    with pytest.raises(RuntimeError, match="fell dry"):
        uniform(example, 0, 10)


@pytest.mark.modflow
def test_a_run_that_does_not_converge_is_a_failed_sample(box):
    box.command("init", "modflow").expect(0)
    box.write("modflow.py", EXAMPLE.read_text().replace("outer_dvclose=1e-6", "outer_maximum=1"))
    complaint = box.command("run", "modflow.toml").expect(1).err
    assert "convergence failure" in complaint
    assert "--level" in complaint


@pytest.mark.modflow
def test_ctrl_c_at_a_terminal_does_not_reach_modflow(box, tmp_path_factory):
    slow = tmp_path_factory.mktemp("bin") / "mf6"
    slow.write_text(f'#!/bin/sh\ntouch "$0.began"; sleep 0.5; exec "{shutil.which("mf6")}"\n')
    slow.chmod(0o755)
    box.command("init", "modflow").expect(0)
    path = {"PATH": f"{slow.parent}{os.pathsep}{os.environ['PATH']}"}
    job = box.launch([*COMMAND, "run", "modflow.toml", "--json"], env=path)
    until(slow.with_suffix(".began").exists)
    os.killpg(job.process.pid, signal.SIGINT)
    assert not job.wait().expect(75).json["failed_share"]


@pytest.mark.parametrize("file", ["modflow.py", "modflow_refine.py"])
@pytest.mark.parametrize("missing", ["FloPy is missing", "mf6 is not on PATH"])
def test_it_says_what_is_missing(monkeypatch, tmp_path, file, missing):
    monkeypatch.setenv("PATH", str(tmp_path))
    if "FloPy" in missing:
        monkeypatch.setitem(sys.modules, "flopy", None)
    with pytest.raises(ValueError, match=f"{missing}: .* install"):
        runpy.run_path(str(EXAMPLE.with_name(file)))["Aquifer"](tmp_path)
