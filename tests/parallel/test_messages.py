"""Messages of any size between real ranks, under MPICH and under Firedrake's Open MPI."""

import sys
import textwrap

import pytest

from tests.launching import EACH_MPI
from tests.support import MODEL

TCP = {
    "MPIR_CVAR_NOLOCAL": "1",
    "MPIR_CVAR_CH4_NETMOD": "ofi",
    "FI_PROVIDER": "tcp",
    "FI_TCP_IFACE": "lo",
    "OMPI_MCA_pml": "ob1",
    "OMPI_MCA_btl": "tcp,self",
    "OMPI_MCA_btl_tcp_if_include": "lo",
}
START = """
import os, time
import numpy as np
from mpi4py import MPI
from mlmc_hpc.parallel.group_comm import GroupComm
from mlmc_hpc.parallel.mail import Mail
from mlmc_hpc.parallel.world import World

comm = MPI.COMM_WORLD

def sleep_until(name):
    while not os.path.exists(name):
        time.sleep(0.01)
"""


def run(box, program, ranks, **options):
    box.write("ranks.py", START + textwrap.dedent(program))
    command = [sys.executable, "-m", "mpi4py", "ranks.py"]  # which aborts on an exception
    box.launch(command, ranks=ranks, **options).wait(90).expect(0)


@EACH_MPI
def test_a_sleeping_sender_of_a_large_report_holds_up_no_other(box, mpi):
    program = """
    mail, large = Mail(comm), (np.arange(4_000_000),)
    if comm.rank == 0:
        assert {mail.next_news(60), mail.next_news(60)} == {"hello"}
        sleep_until("asleep")
        assert mail.next_news(0.1) is None
        open("go on", "w").close()
        assert mail.next_news(60) == "small"
        open("wake up", "w").close()
        assert (mail.next_news(60)[0] == large[0]).all()
        assert mail.next_news(60) == "after the large one"
    elif comm.rank == 1:
        mail.tell("hello")
        mail.tell(large, timeout=0)
        open("asleep", "w").close()
        sleep_until("wake up")
        mail.tell("after the large one")
    else:
        mail.tell("hello")
        sleep_until("go on")
        mail.tell("small")
    mail.close()
    """
    run(box, program, 3, env=TCP)


@EACH_MPI
def test_messages_of_any_length_arrive_whole_and_in_order(box, mpi):
    program = """
    def messages(rank):
        random = np.random.default_rng(rank)
        lengths = [*range(17), *random.integers(2 ** random.integers(1, 21, 60))]
        return [(rank, random.bytes(length)) for length in lengths]

    mail = Mail(comm)
    if comm.rank == 0:
        for rank in (1, 2):
            for message in messages(rank):
                mail.order(rank, message)
        news = [mail.next_news(60) for _ in messages(1) + messages(2)]
        assert sorted(news, key=lambda each: each[0]) == messages(1) + messages(2)
    else:
        for _ in messages(comm.rank):
            mail.tell(mail.next_order(), timeout=0)
    mail.close()
    """
    run(box, program, 3, env=TCP)


@pytest.mark.long
def test_a_run_needs_no_matched_probes(box):
    program = """
    class WithoutMatchedProbes(MPI.Intracomm):
        mprobe = improbe = Mprobe = Improbe = None

    result = mh.estimate(model, samples=[200, 50], comm=WithoutMatchedProbes(comm))
    assert result.converged
    """
    run(box, MODEL + textwrap.dedent(program), 2, env={"MPI4PY_RC_RECV_MPROBE": "0"})


@pytest.mark.firedrake
def test_a_broadcast_may_exceed_the_count_of_open_mpi(box):
    """One rank meets the same limit as many, and never touches the memory."""
    program = """
    size = 2**31 + 8
    assert World(comm).from_root(lambda: {"field": np.zeros(size, np.uint8)})["field"].size == size
    """
    run(box, program, 1)


@EACH_MPI
def test_a_group_gathers_and_shares_large_arrays(box, mpi):
    program = """
    group, parts = GroupComm(comm.Dup(), (0, 1)), [np.arange(10**6), -np.arange(10**5)]
    gathered = group.leaders(group.gather(parts[comm.rank]))
    assert all(np.array_equal(*pair) for pair in zip(gathered, parts, strict=True))
    assert all(part.flags.writeable for part in gathered)
    group.close()
    """
    run(box, program, 2)


@EACH_MPI
def test_a_sleeping_member_keeps_a_large_order_from_no_other(box, mpi):
    program = """
    mail, order = Mail(comm), (np.arange(4_000_000),)
    comm.alltoall([None] * comm.size)  # connects the ranks
    if comm.rank == 1:
        mail.pass_on([2, 3], order)
    elif comm.rank > 1:
        if comm.rank == 2:
            sleep_until("received")
        assert (mail.next_order()[0] == order[0]).all()
        open("received", "w").close()
    mail.close()
    """
    run(box, program, 4, env=TCP)


def test_a_nap_that_is_over_before_it_begins_ends(box):
    program = """
    from mlmc_hpc.parallel.mail import Mail

    mail = Mail(None)
    for number in range(20_000):
        mail.tell(number)
        assert mail.next_news(1) == number
        assert mail.next_news(1e-9) is None
    """
    box.write("script.py", program)
    box.launch([sys.executable, "script.py"]).wait(60).expect(0)
