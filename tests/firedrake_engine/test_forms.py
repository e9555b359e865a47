"""A user's own Firedrake problem. Each test has a process of its own, which starts MPI."""

import shutil
import sys
from pathlib import Path

import numpy as np
import pytest

from tests.support import ROOT

pytestmark = pytest.mark.firedrake


def check(box, *cases):
    box.launch([sys.executable, Path(__file__).with_name("form_cases.py"), *cases]).wait().expect(0)


def test_the_batched_path(box):
    check(
        box,
        "linearity_is_read_from_the_form",
        "batches_give_the_answers_of_petsc",
        "adjoints_and_coarsening_are_right",
        "unfit_forms_go_to_petsc",
    )


def test_time_steps_and_mistakes(box):
    check(box, "time_steps_damp_a_mode_at_its_exact_rate", "mistakes_point_at_their_line")


def test_a_beam_in_batches_and_on_a_group_with_rigid_motions(box):
    assert len((ROOT / "drivers/beam.py").read_text().splitlines()) <= 40
    shutil.copy(ROOT / "drivers/beam.toml", box.directory / "study.toml")
    # On level 1, AMG takes about 24 iterations with its rigid motions, and 43 without.
    model = (ROOT / "drivers/beam.py").read_text()
    limit = '{"young": young}, solver_parameters={"ksp_max_it": 33}'
    box.write("beam.py", model.replace('{"young": young}', limit))
    few, groups = "estimator.samples=[9, 3]", "parallel.ranks_per_sample=[1, 2]"
    grouped = box.run(few, groups, ranks=2, env={"PYOP2_SPMD_STRICT": "1"}).json
    alone = box.run(few, output="alone.h5").json
    solvers = [run["levels"][1]["fields"]["form"]["solver"] for run in (grouped, alone)]
    assert solvers == ["petsc: fgmres + gamg", "batched: cholesky"]
    for name, estimate in alone["quantities"].items():
        assert grouped["quantities"][name]["mean"] == pytest.approx(estimate["mean"], rel=1e-8)
    # Timoshenko's beam sags by 0.136. Cells this coarse are stiffer.
    assert -0.136 < alone["quantities"]["tip"]["mean"] < -0.08


def test_the_ten_vectors_of_aristoff_and_bangerth(box, aristoff_bangerth):
    def read(pattern):
        return np.array([np.loadtxt(aristoff_bangerth / pattern.format(n)) for n in range(10)])

    theta = read("testing/input.{}.txt")
    xi = (np.log(theta) - 4) / 2
    np.save(box.directory / "xi.npy", xi)
    program = f"""
    import runpy
    import numpy as np
    from mlmc_hpc.machine import firedrake

    firedrake.load()
    model = runpy.run_path("{ROOT}/drivers/aristoff_bangerth.py")["model"]
    level = model.build(model.levels - 1, None)
    assert level.facts["form"] == dict(unknowns=33**2, solver="batched: cholesky")
    np.savez("outputs.npz", **level.evaluate(np.load("xi.npy")))
    """
    box.launch([sys.executable, box.write("script.py", program)]).wait().expect(0)
    found = np.load(box.directory / "outputs.npz")
    misfit = found["z"] - np.loadtxt(aristoff_bangerth / "z_hat.txt")
    # The standard normal density of xi, as one of θ, and 0 where θ = 1.
    log_prior = (2 - xi**2 / 2 - np.log(found["theta"])).sum(axis=1)
    for name, values in (
        ("z", found["z"]),
        ("loglikelihood", -(misfit**2).sum(axis=1) / (2 * 0.05**2)),
        ("logprior", log_prior),
    ):
        expected = read(f"testing/output.{{}}.{name}.txt")
        np.testing.assert_allclose(values, expected, rtol=1e-8, atol=1e-12)
    np.testing.assert_allclose(found["theta"], theta, rtol=1e-12)
