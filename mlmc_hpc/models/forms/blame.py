"""Messages that point at a line of the user's function."""

import inspect
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any, NamedTuple

from mlmc_hpc.errors import InputError, describe


class Place(NamedTuple):
    """The last line of a function that has the first of `words` to occur; or else its first."""

    function: Callable[..., Any]
    words: tuple[str, ...] = ("return",)

    def at(self, name: str) -> "Place":
        """Where a string stands, such as the name of a quantity."""
        return Place(self.function, (f'"{name}"', f"'{name}'", *self.words))

    def mistake(self, text: str) -> InputError:
        function = getattr(self.function, "func", self.function)  # of functools.partial
        if not (code := getattr(function, "__code__", None)):
            return InputError(f"{function!r}: {text}")
        try:
            lines, first = inspect.getsourcelines(code)
        except OSError:  # typed at a prompt
            lines, first = [], code.co_firstlineno
        found = (n for word in self.words for n in reversed(range(len(lines))) if word in lines[n])
        line = first + next(found, 0)
        return InputError(f"{code.co_filename}, line {line}, in {code.co_name}: {text}")

    def call(self, *arguments: Any, **keywords: Any) -> Any:
        try:
            inspect.signature(self.function).bind(*arguments, **keywords)
        except TypeError as error:
            raise Place(self.function, ()).mistake(
                f"must take {len(arguments)} arguments{''.join(f', and {k}' for k in keywords)} "
                f"({error})"
            ) from None
        try:
            return self.function(*arguments, **keywords)
        except Exception as error:
            raise InputError(describe(error)) from None

    @contextmanager
    def blamed(self, what: str) -> Iterator[None]:
        """Firedrake finds some mistakes only after the user's function has returned."""
        try:
            yield
        except (KeyboardInterrupt, SystemExit, InputError):
            raise
        except BaseException as error:  # some of UFL's are not Exceptions
            cause = " ".join(str(error).split())[:300]
            raise self.mistake(f"{what} ({type(error).__name__}: {cause})") from None
