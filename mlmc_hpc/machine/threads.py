"""One thread per rank, since the ranks already fill the cores."""

import os
from collections.abc import Iterator
from contextlib import contextmanager

ONE_THREAD = {"OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1", "MKL_NUM_THREADS": "1"}


def thread_count_is_set() -> bool:
    return any(os.environ.get(name) for name in ONE_THREAD)


@contextmanager
def one_thread() -> Iterator[None]:
    """Limit the libraries that are loaded and those yet to load, unless the user set a count."""
    if thread_count_is_set():
        yield
        return
    from threadpoolctl import threadpool_limits

    os.environ.update(ONE_THREAD)
    try:
        with threadpool_limits(1):
            yield
    finally:
        for name in ONE_THREAD:
            os.environ.pop(name, None)
