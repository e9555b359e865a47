"""Fields and sites on groups of ranks, against one rank without PETSc."""

import sys

import meshio
import numpy as np
import pytest

from tests.sites.studies import FEW, MESHES, copy_site
from tests.support import assert_same_answer

pytestmark = pytest.mark.firedrake


@pytest.mark.parametrize("ranks", [2, 3])
def test_an_spde_sample_is_the_same_for_any_group_and_no_rank_has_all_of_it(box, ranks):
    program = """
    import numpy as np
    import mlmc_hpc as mh
    from mpi4py import MPI
    from mlmc_hpc.noise import partial_inputs, sample_inputs

    comm = MPI.COMM_WORLD
    for d, nu, level in ((1, 0.7, 3), (2, 1, 0), (2, 1, 3), (2, 0.5, 2), (2, 2.5, 1), (3, 0.5, 2)):
        keys = dict(covariance="matern", nu=nu, length=[40, 20, 9][:d], distribution="normal")
        field = mh.RandomField([0] * d, [90, 70, 30][:d], [4, 3, 2][:d], sampler="spde", **keys)
        # Rank 0 asks for no points at all.
        mine = np.random.default_rng(comm.rank).random((20 * comm.rank, d)) * [90, 70, 30][:d]
        points = [mine, mine[::2]][: level + 1]
        shared, alone = field.build(level, points, comm), field.build(level, points)
        xi = partial_inputs(1, level, 5, 7, shared.inputs, shared.local_inputs)
        assert xi.shape[1] <= shared.inputs / comm.size + 2**d
        whole = alone.sample(sample_inputs(1, level, 5, 7, alone.inputs))
        for found, expected in zip(shared.sample(xi), whole, strict=True):
            np.testing.assert_allclose(found, expected, rtol=0, atol=1e-7)
        shared.close()
    """
    box.write("script.py", program)
    box.launch([sys.executable, "-m", "mpi4py", "script.py"], ranks).wait().expect(0)


@pytest.mark.parametrize("sampler", ["spde", "kl"])
def test_the_flow_cell_in_groups_with_other_samplers(box, sampler):
    box.darcy_study()
    study = (FEW, f"field.sampler={sampler}")
    grouped = box.run(*study, "parallel.ranks_per_sample=[1, 2, 3]", ranks=3).json
    assert grouped["levels"][2]["solver"].startswith("firedrake")
    assert_same_answer(grouped, box.run(*study, output="alone.h5").json, 1e-7)


@pytest.mark.parametrize("sampler", ["spde", "circulant"])
def test_particles_cross_the_ranks_of_a_conditioned_site(box, sampler):
    copy_site(box)
    starts = [[606000, 3591000], [613000, 3590000], [620000, 3586000]]
    study = (
        FEW,
        f"field.sampler={sampler}",
        "conditioning.noise_std=0.2",
        f"quantities.across={{kind='log10_travel_time', at={starts}}}",
    )
    grouped = box.run(*study, "parallel.ranks_per_sample=[2, 3, 5]", ranks=5).json
    assert {level["solver"] for level in grouped["levels"]} == {"petsc: cg + hypre boomeramg"}
    assert_same_answer(grouped, box.run(*study, output="alone.h5").json, 1e-7)


@pytest.mark.parametrize("element", ["rt0", "p1"])
def test_every_quantity_of_a_zoned_mesh_in_three_dimensions(box, element):
    time = 'time = { kind = "log10_travel_time", at = [0.1, 0.4, 0.5] }' * (element == "rt0")
    study = f"""
    model = {{ kind = "darcy", problem = "site", mesh = "{MESHES}/layers3d.msh", porosity = 0.2 }}
    field = {{ length = 0.5, sampler = "spde" }}
    zones.clay = {{ mean = -2, sampler = "kl", terms = 16, porosity = 0.4 }}
    source = {{ mean = 0.1, variance = 0.0001, length = 1 }}
    wells.a = {{ at = [1.5, 0.5, 0.5], rate = 0.2, rate_std = 0.02 }}
    boundaries = {{ inlet.inflow = 1, outlet.head = 900 }}
    estimator.samples = [8, 4, 3]

    [quantities]
    {time}
    out = {{ kind = "outflow", boundary = "outlet" }}
    k = {{ kind = "effective_permeability", direction = [1, 0, 0] }}
    l1 = {{ kind = "flux_l1" }}
    l2 = {{ kind = "pressure_l2" }}
    heads = {{ kind = "pressure", at = [[0, 0, 0], [1.9, 0.3, 0.3]] }}
    flux = {{ kind = "flux", at = [1, 0.2, 0.7] }}
    patch = {{ kind = "flux_average", lower = [0.5, 0, 0], upper = [1.4, 0.3, 0.6] }}
    g = {{ kind = "log_conductivity", at = [[0.1, 0.1, 0.1], [1.9, 0.9, 0.9]] }}
    """
    box.write("study.toml", study)
    chosen = f"model.element={element}"
    groups = ("model.engine=firedrake", "parallel.ranks_per_sample=[1, 3, 4]")
    grouped = box.run(chosen, *groups, ranks=4).json
    assert_same_answer(grouped, box.run(chosen, output="alone.h5").json, 1e-7)


@pytest.mark.parametrize(("element", "solver"), [("p1", "firedrake"), ("rt0", "petsc")])
def test_the_engine_has_two_names_and_the_result_says_who_assembled(box, element, solver):
    box.darcy_study()
    study = (f"model.element={element}", "model.cells=4")
    box.run(*study, "model.engine=firedrake", "estimator.samples=[4, 2]")
    more = (*study, "estimator.samples=[8, 4]")
    extended = box.run(*more, "model.engine=petsc").json
    assert {level["solver"] for level in extended["levels"]} == {f"{solver}: cg + hypre boomeramg"}
    assert_same_answer(extended, box.run(*more, output="embedded.h5").json, 1e-7)


@pytest.mark.parametrize("element", ["p1", "rt0"])
def test_quasi_monte_carlo_and_whole_fields_in_groups(box, element):
    box.darcy_study()
    study = (
        f"model.element={element}",
        "estimator.samples=[16, 8, 4]",
        "estimator.method=mlqmc",
        "estimator.shifts=4",
        "estimator.weights=[1, 0.5, 0.2, 0.1]",
        "quantities.head={kind='pressure_field'}",
        "quantities.g={kind='log_conductivity_field'}",
        "statistics.spread={kind='variance', of='head'}",
    )
    grouped = box.run(*study, "parallel.ranks_per_sample=[1, 2, 3]", ranks=3).json
    assert_same_answer(grouped, box.run(*study, output="alone.h5").json, 1e-7)
    for suffix in ("", "-2"):
        files = (box.directory / f"{name}{suffix}.vtu" for name in ("study", "alone"))
        found, expected = (meshio.read(each).point_data for each in files)
        assert set(found) in ({"head", "spread"}, {"g"})
        for name in found:
            np.testing.assert_allclose(found[name], expected[name], atol=1e-7)


def test_receptors_and_rivers_in_a_group(box):
    study = f"""
    field = {{ length = 40, variance = 1 }}
    wells.w = {{ at = [500120, 4000050], rate = -0.5 }}
    estimator.samples = [4, 3, 2]

    [model]
    kind = "darcy"
    problem = "site"
    mesh = "{MESHES}/layers2d.msh"
    porosity = {{ distribution = "uniform", low = 0.1, high = 0.3 }}

    [boundaries]
    inlet.head = 12
    outlet.head = 10
    contact = {{ head = 11.2, conductance = 0.003 }}
    brook = {{ path = [[500030, 4000000], [500050, 4000100]], head = 11, conductance = 0.002 }}

    [quantities]
    zone = {{ kind = "capture_zone", well = "w", max_time = 3000 }}
    caught = {{ kind = "capture", well = "w", at = [[500010, 4000050], [500010, 4000003]] }}
    time = {{ kind = "travel_time", well = "w", at = [500100, 4000050], max_time = 1e5 }}

    [quantities.curve]
    kind = "breakthrough"
    line = [[500010, 4000010], [500010, 4000090]]
    times = [2000, 9000]
    well = "w"
    """
    box.write("study.toml", study)
    grouped = box.run("parallel.ranks_per_sample=[2, 3]", ranks=3).json
    assert 0.1 < grouped["quantities"]["curve"]["mean"][1] < 0.9
    assert_same_answer(grouped, box.run(output="alone.h5").json, 1e-6)


def test_ranks_without_cells_and_a_captured_particle_in_a_group(box):
    study = """
    field.length = 1
    boundaries.all.head = 0
    wells.pump = { at = [0.6, 0.3], rate = -1 }
    quantities.t = { kind = "travel_time", at = [0.1, 0.8] }
    estimator.samples = [4, 4]

    [model]
    kind = "darcy"
    problem = "site"
    lower = [0, 0]
    upper = [1, 1]
    cells = 1
    porosity = 1
    """
    box.write("study.toml", study)
    group = "parallel.ranks_per_sample=[3]"
    assert "never leaves" in box.run(group, ranks=3, status=1).err
    limited = box.run(group, "quantities.t.max_time=50", ranks=3, output="limited.h5").json
    assert limited["quantities"]["t"]["mean"] == 50


@pytest.mark.parametrize(("method", "proposal"), [("mlmcmc", "dili"), ("mlda", "pcn")])
def test_chains_whose_fine_solves_are_shared(box, method, proposal):
    box.darcy_study()
    study = (
        *("model.cells=4", "field.sampler=kl", "field.terms=[6, 9]"),
        "quantities.heads={kind='pressure', at=[[0.3, 0.4], [0.7, 0.6]]}",
        "quantities.head={kind='pressure_field'}",
        "observations={quantity='heads', values=[0.6, 0.35], noise_std=0.1}",
        *(f"estimator.method={method}", f"estimator.proposal={proposal}", "estimator.chains=4"),
        f"estimator.samples=[{512 * (method == 'mlmcmc')}, 128]",
    )
    alone = box.start(*study, output="alone.h5").wait()
    grouped = box.run(*study, "parallel.ranks_per_sample=[1, 2]", ranks=2, status=alone.status).json
    assert grouped["levels"][-1]["solver"].startswith("firedrake")
    assert grouped["chains"][1]["acceptance"] > 0.3
    assert_same_answer(grouped, alone.json, 1e-6)
