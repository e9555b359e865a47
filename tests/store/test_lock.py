import errno
import fcntl
import json
import threading

import pytest

from mlmc_hpc.errors import InputError, RunError
from mlmc_hpc.store import lock
from mlmc_hpc.store.lock import RunLock
from tests.support import until


@pytest.fixture
def quick(monkeypatch):
    monkeypatch.setattr(lock, "HEARTBEAT", 0.02)
    monkeypatch.setattr(lock, "SILENCE", 1)


def test_a_second_job_is_refused_and_a_dead_jobs_lock_is_not_in_the_way(box):
    box.python_study("samples = [1_000_000_000]")
    first = box.start(ranks=2)
    until(box.run_file.exists)
    (box.directory / "alias.h5").symlink_to("study.h5")
    assert "in use by another job" in box.run(output="alias.h5", status=2).err
    first.kill()
    assert (box.directory / "study.h5.lock").exists()
    box.run("estimator.samples=[10]")
    assert not (box.directory / "study.h5.lock").exists()


@pytest.mark.usefixtures("quick")
def test_without_file_locks_the_heartbeat_keeps_a_second_job_out(tmp_path, monkeypatch):
    def unsupported(*_):
        raise OSError(errno.ENOSYS, "Function not implemented")

    monkeypatch.setattr(fcntl, "flock", unsupported)
    with RunLock(tmp_path / "a.h5"), pytest.raises(InputError, match="in use"):
        RunLock(tmp_path / "a.h5").__enter__()


@pytest.mark.usefixtures("quick")
def test_a_job_on_another_node_counts_as_alive_while_its_heart_beats(tmp_path):
    file, stop = tmp_path / "a.h5.lock", threading.Event()
    file.write_text(json.dumps(["another-node", 1]))

    def beat():
        while not stop.wait(0.02):
            file.touch()

    heart = threading.Thread(target=beat)
    heart.start()
    try:
        with pytest.raises(InputError, match="process 1 on another-node"):
            RunLock(tmp_path / "a.h5").__enter__()
    finally:
        stop.set()
        heart.join()
    with RunLock(tmp_path / "a.h5") as taken:
        taken.confirm()
        file.write_text(json.dumps(["a-third-node", 1]))
        with pytest.raises(RunError, match="taken over"):
            taken.confirm()
        file.unlink()
        with pytest.raises(RunError, match="removed"):
            taken.confirm()
