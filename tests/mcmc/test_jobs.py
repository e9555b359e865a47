"""Chains on real ranks, and through kills."""

import numpy as np
import pytest

import mlmc_hpc as mh
from benchmarks.known_posteriors import LinearGaussian
from tests.mcmc.stored import states
from tests.support import assert_same_answer, until

LINEAR = LinearGaussian(levels=3)
OBSERVATIONS = '[observations]\nquantity = "data"\nvalues = [0.9, -0.3, 0.5]\nnoise_std = 0.6'

# Ranks share a sample: each draws its own inputs, and holds its own points of a field.
SHARED = """
import os, time
import numpy as np
import mlmc_hpc as mh
from benchmarks.known_posteriors import LinearGaussian

PROBLEM = LinearGaussian(levels=3)

class Part(mh.Level):
    batch = 16

    def __init__(self, level, comm):
        self.level, self.comm, self.inputs = level, comm, 4 << level
        rank, size = (comm.rank, comm.size) if comm else (0, 1)
        self.mine = range(self.inputs * rank // size, self.inputs * (rank + 1) // size)
        self.local_inputs, self.points = [self.mine], np.arange(3)[rank::size]
        self.local_points = {"u": [self.points, self.points]}

    def evaluate(self, xi):
        time.sleep(float(os.environ.get("PAUSE", 0)))
        matrix, offset = PROBLEM.affine(self.level)
        values = xi @ matrix[:, self.mine].T
        values = offset + (self.comm.allreduce(values) if self.comm else values)
        return {"data": values[:, :3], "q": values[:, 3], "u": values[:, self.points]}

    def evaluate_pair(self, xi):
        raise NotImplementedError

class Shared(mh.Model):
    levels, parallel, meshes = 3, True, {"u": lambda level: (np.arange(3), [[0, 1], [1, 2]])}
    build = staticmethod(Part)

    def work(self, level):
        return 4**level

model = Shared()
"""


@pytest.mark.long
@pytest.mark.parametrize(
    "keys",
    [
        '"mlmcmc"\nproposal = "dili"\nsubsampling = [3, 1]',
        '"mlmcmc"\ncorrect_to = 2\nsubsampling = [3, 1]',
        '"mlmcmc"\nburn_in = 256',
        '"mlda"\nsubsampling = [3, 1]',
    ],
    ids=["mlmcmc", "corrected", "lanes", "mlda"],
)
def test_a_killed_run_resumes_on_other_groups_to_the_same_states(box, keys):
    goal = f"method = {keys}\nchains = 6\nsamples = [1200, 300, 300]"
    box.python_study(f"{goal}\n{OBSERVATIONS}", model=SHARED)
    whole = box.start(output="whole.h5").wait()
    assert whole.json["state"] == "finished"  # though maybe too short to agree

    job = box.start("run.checkpoint_seconds=0.02", env={"PAUSE": "0.002"})
    until(
        lambda: box.run_file.exists() and any(each.level for each in mh.load(box.run_file).chains)
    )
    job.kill()
    assert mh.load(box.run_file).state == "killed"
    resumed = box.run("parallel.ranks_per_sample=[1, 1, 2]", ranks=3, status=whole.status)
    assert_same_answer(whole.json, resumed.json, 1e-7)
    np.testing.assert_allclose(states(box.run_file), states(box.directory / "whole.h5"), atol=1e-7)


@pytest.mark.long
def test_the_ratio_is_the_same_on_two_ranks(box):
    model = "from benchmarks.known_posteriors import *\nmodel = LinearGaussian().model"
    box.python_study(f"tolerance = 0.01\n{OBSERVATIONS}", model=model)
    problem = LinearGaussian()
    serial = mh.estimate(problem.model, observations=problem.observations, tolerance=0.01, seed=1)
    found = box.run(ranks=2).json["quantities"]["q"]
    assert [found["mean"], found["rmse"]] == pytest.approx([serial["q"].mean, serial["q"].rmse])


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize("method", ["ratio", "mcmc", "mlmcmc", "mlda"])
def test_more_samples_extend_a_run_exactly_and_other_data_or_models_are_refused(tmp_path, method):
    def run(factor, name, model=LINEAR.model, **changes):
        samples, observations = [2048 * factor, 512 * factor], LINEAR.observations | changes
        keys = {"method": method, "samples": samples, "output": tmp_path / name}
        return mh.estimate(model, observations=observations, **keys)["q"]

    run(1, "grown.h5")
    grown, direct = run(3, "grown.h5"), run(3, "direct.h5")
    assert [grown.mean, grown.std_error] == pytest.approx([direct.mean, direct.std_error], 1e-11)
    if method != "ratio":
        assert (states(tmp_path / "grown.h5") == states(tmp_path / "direct.h5")).all()
    before = (tmp_path / "grown.h5").read_bytes()
    with pytest.raises(mh.InputError, match="observations: is"):
        run(4, "grown.h5", noise_std=0.41)
    with pytest.raises(mh.InputError, match="model: has changed"):
        run(4, "grown.h5", LinearGaussian(levels=3, error=0.6).model)
    assert (tmp_path / "grown.h5").read_bytes() == before
