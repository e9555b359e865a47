"""What a model's forked children must not inherit from the run."""

import os
from collections.abc import Callable

undo_in_child: set[Callable[[], None]] = set()


def _undo() -> None:
    while undo_in_child:
        undo_in_child.pop()()


os.register_at_fork(after_in_child=_undo)
