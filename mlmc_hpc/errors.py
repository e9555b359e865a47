"""The errors that users are meant to see, and the exit statuses."""

import os
import traceback

DONE, FAILED, BAD_INPUT, NOT_CONVERGED, STOPPED = 0, 1, 2, 3, 75

_MACHINERY = (os.path.dirname(__file__) + os.sep, "<frozen importlib")


class InputError(ValueError):
    """Bad input, found before any sampling. The message names the key and the remedy."""

    status = BAD_INPUT


class RunError(RuntimeError):
    """A run could not go on. Its last checkpoint is intact."""

    status = FAILED


class ModelError(RunError):
    """A model broke its contract, as by returning outputs of the wrong shape."""


def as_ours(error: BaseException) -> InputError | RunError:
    """An error that can be sent to other ranks, and shown without our own traceback."""
    return error if isinstance(error, InputError | RunError) else RunError(describe(error))


def describe(error: BaseException) -> str:
    """An error as its reader needs it: ours by their message, others with the user's traceback."""
    if isinstance(error, InputError | RunError):
        return str(error)
    report = traceback.TracebackException.from_exception(error)
    foreign = [frame for frame in report.stack if not frame.filename.startswith(_MACHINERY)]
    if foreign:
        report.stack[:] = report.stack[report.stack.index(foreign[0]) :]
    return "".join(report.format()).rstrip()
