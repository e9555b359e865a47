"""What the ranks of a group must agree on about the vertices and facets that they share."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

if TYPE_CHECKING:
    from mpi4py.MPI import Intracomm

_NONE = np.iinfo(np.int64).max


def number(keys: np.ndarray, comm: Intracomm) -> tuple[np.ndarray, int]:
    """Consecutive numbers for all ranks' keys, rank by rank; and how many fall to this rank."""
    owned = _least(keys, np.full(keys.size, comm.rank), comm) == comm.rank
    count = int(owned.sum())
    numbers = np.where(owned, (comm.exscan(count) or 0) + owned.cumsum() - 1, _NONE)
    return _least(keys, numbers, comm), count


def partners(keys: np.ndarray, numbers: np.ndarray, comm: Intracomm | None) -> np.ndarray:
    """For keys that occur at most twice on all ranks: the other one's number, or −1."""
    low, high = _least(keys, numbers, comm), -_least(keys, -numbers, comm)
    return np.where(low == high, -1, low + high - numbers)


def _least(keys: np.ndarray, values: np.ndarray, comm: Intracomm | None) -> np.ndarray:
    """For each key, its least value on any rank. Equal keys meet on a rank that they determine."""
    if comm is None:
        _, slots = np.unique(keys, return_inverse=True)
        least = np.full(keys.size, _NONE)
        np.minimum.at(least, slots, values)
        return least[slots]
    # A large prime first, since keys are far from evenly spread.
    meeting = keys % 1_000_003 % comm.size
    order = np.argsort(meeting)
    pieces = np.split(order, np.searchsorted(meeting[order], np.arange(1, comm.size)))
    received = comm.alltoall([np.stack([keys[piece], values[piece]]) for piece in pieces])
    all_keys, all_values = np.hstack(received)
    cuts = np.cumsum([each.shape[1] for each in received[:-1]], dtype=int)
    answers = comm.alltoall(np.split(_least(all_keys, all_values, None), cuts))
    result = np.empty_like(values)
    result[order] = np.concatenate(answers)
    return result
