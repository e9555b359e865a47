"""A user's own Firedrake problem. Each test has a process of its own, which starts MPI."""

import sys
from pathlib import Path

import numpy as np
import pytest

from tests.support import ROOT

pytestmark = pytest.mark.firedrake


def test_both_solvers_adjoints_time_steps_and_mistakes(box):
    box.launch([sys.executable, Path(__file__).with_name("form_cases.py")]).wait().expect(0)


def test_time_steps_in_batches_and_by_petsc(box):
    box.launch([sys.executable, Path(__file__).with_name("step_cases.py")]).wait().expect(0)


def test_the_examples_continuous_coefficients_and_nullspaces(box):
    done = box.launch([sys.executable, Path(__file__).with_name("physics_cases.py")]).wait()
    assert "CHOLMOD" not in done.expect(0).out + done.err  # that would spoil the output of --json


def test_a_group_finds_the_same_nullspaces_and_vertices(box):
    script = Path(__file__).with_name("physics_cases.py")
    command = [sys.executable, "-m", "mpi4py", script, "group"]
    box.launch(command, 2, env={"PYOP2_SPMD_STRICT": "1"}).wait().expect(0)


def test_levels_of_a_users_own_give_one_answer_alone_and_in_a_group(box):
    box.launch([sys.executable, Path(__file__).with_name("own_level.py")], 2).wait().expect(0)


def test_a_beam_in_batches_and_on_a_group_with_rigid_motions(box):
    assert len((ROOT / "drivers/beam.py").read_text().splitlines()) <= 40
    study = (ROOT / "drivers/beam.toml", "--set", "estimator.samples=[9, 3]", "--output", "a.h5")
    alone = box.command("run", *study, "--json").expect(0).json
    assert alone["levels"][1]["fields"]["form"]["solver"] == "batched: cholesky"
    means = {name: each["mean"] for name, each in alone["quantities"].items()}
    program = f"""
    import runpy
    import pytest
    from mpi4py import MPI
    import mlmc_hpc as mh

    beam = runpy.run_path("{ROOT}/drivers/beam.py")
    mesh, young = beam["mesh"], dict(young=beam["young"])
    # On level 1, AMG takes about 24 iterations with its rigid motions, and 43 without.
    model = mh.FiredrakeModel(mesh, beam["problem"], young, solver_parameters=dict(ksp_max_it=33))
    result = mh.estimate(model, samples=[9, 3], seed=1, ranks_per_sample=[1, 2])
    assert result.levels[1].fields["form"]["solver"] == "petsc: fgmres + gamg"
    for name, mean in {means}.items():
        assert result[name].mean == pytest.approx(mean, rel=1e-8)

    def partial(level, mesh, young):
        equation, u, clamp, _ = beam["problem"](level, mesh, young)
        return equation, u, clamp, dict(lowest=lambda: u.dat.data_ro.min())

    with pytest.raises(mh.RunError, match="(?s)quantity 'lowest' differs.*, in partial"):
        mh.estimate(mh.FiredrakeModel(mesh, partial, young), samples=[2], ranks_per_sample=[2])
    """
    command = [sys.executable, "-m", "mpi4py", box.write("script.py", program)]
    box.launch(command, 2, env={"PYOP2_SPMD_STRICT": "1"}).wait().expect(0)
    # Timoshenko's beam sags by 0.136. Cells this coarse are stiffer.
    assert -0.136 < alone["quantities"]["tip"]["mean"] < -0.08


def test_the_ten_vectors_of_aristoff_and_bangerth(box, aristoff_bangerth):
    def read(pattern):
        return np.array([np.loadtxt(aristoff_bangerth / pattern.format(n)) for n in range(10)])

    theta = read("testing/input.{}.txt")
    xi = (np.log(theta) - 4) / 2
    np.save(box.directory / "xi.npy", xi)
    program = f"""
    import numpy as np
    from mlmc_hpc.machine import firedrake
    from tests.sites.studies import model_of
    from tests.support import ROOT

    firedrake.load()
    data = "observations.file={aristoff_bangerth}/z_hat.txt"
    model = model_of(ROOT / "drivers/aristoff_bangerth.toml", data)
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
