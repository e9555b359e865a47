"""Messages that point at a line of the user's function."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any, NamedTuple

from mlmc_hpc.errors import InputError, describe, source_lines, users_frames


class Place(NamedTuple):
    """Where a function returns, or else where it begins."""

    function: Callable[..., Any]
    returns: bool = True

    def mistake(self, text: str) -> InputError:
        return InputError(text + source_lines(self.function, self.returns))

    def call(self, *arguments: Any, **keywords: Any) -> Any:
        try:
            return self.function(*arguments, **keywords)
        except Exception as error:
            # A call that does not fit its parameters has no line of the user's in its traceback.
            if not users_frames(error):
                raise self._replace(returns=False).mistake(str(error)) from None
            raise InputError(describe(error)) from None

    @contextmanager
    def blamed(self, what: str) -> Iterator[None]:
        """Firedrake finds some mistakes only after the user's function has returned."""
        try:
            yield
        except (KeyboardInterrupt, SystemExit, InputError):
            raise
        except BaseException as error:  # some of UFL's are not Exceptions
            cause = " ".join(str(error).split())[-300:]  # PETSc gives its reason last
            raise self.mistake(f"{what} ({type(error).__name__}: {cause})") from None
