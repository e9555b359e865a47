import pytest

from mlmc_hpc.machine import diagnosis
from mlmc_hpc.machine.caches import processor_key
from mlmc_hpc.machine.launcher import parse_duration, slurm_seconds_left
from mlmc_hpc.machine.memory import node_memory


@pytest.mark.parametrize(
    ("text", "seconds"),
    [("5:07", 307), ("1:00:00", 3600), ("2-03:00:01", 183601), ("UNLIMITED", None), ("", None)],
)
def test_slurm_durations(text, seconds):
    assert parse_duration(text) == seconds


def test_a_job_without_squeue_has_no_known_limit(monkeypatch):
    monkeypatch.delenv("SLURM_JOB_END_TIME", raising=False)
    monkeypatch.setenv("SLURM_JOB_ID", "1")
    monkeypatch.setenv("PATH", "")
    assert slurm_seconds_left() is None


def test_slurm_limits_the_memory(monkeypatch):
    monkeypatch.setenv("SLURM_MEM_PER_CPU", "10")
    monkeypatch.setenv("SLURM_CPUS_ON_NODE", "4")
    assert node_memory() == 40 * 2**20


def test_caches_differ_by_instruction_set_but_not_by_clock_or_core_count():
    one = "model name : X\nflags : avx2\ncpu MHz : 2000\n"
    assert processor_key(one) == processor_key(2 * one.replace("2000", "3100"))
    assert processor_key(one) != processor_key(one.replace("avx2", "avx2 avx512f"))


def test_the_doctor_ignores_numbas_cache_which_holds_none_of_the_kernels(tmp_path, monkeypatch):
    for name in ("FIREDRAKE_CACHE_DIR", "PYOP2_CACHE_DIR"):
        monkeypatch.delenv(name, raising=False)
    monkeypatch.setenv("NUMBA_CACHE_DIR", str(tmp_path))
    assert [each.verdict for each in diagnosis._caches()] == ["ok"]


@pytest.mark.long
def test_ranks_start_on_an_empty_cache_and_without_a_writable_home(box):
    box.darcy_study()
    environment = {
        "XDG_CACHE_HOME": str(box.directory / "study.toml"),
        "TMPDIR": str(box.directory),
    }
    box.run("estimator.samples=[100, 20]", ranks=2, env=environment)
    assert list(box.directory.glob("mlmc-hpc-*/kernels/*/code/*noise*"))
