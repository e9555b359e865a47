"""The ways in which this package compiles with Numba, which loads only when there is a need.

All compiled code releases the interpreter lock, so that the coordinator's thread runs meanwhile.
Division by zero gives inf or NaN instead of raising, so that one bad sample leaves its batch alone.
"""

import functools
import inspect
from collections.abc import Callable
from types import ModuleType
from typing import Any

from mlmc_hpc.errors import InputError
from mlmc_hpc.machine import machine_code

Function = Callable[..., Any]

_UNWRAPPED = {"no_cpython_wrapper": True, "no_cfunc_wrapper": True}
_BARE = _UNWRAPPED | {"_nrt": False}


@functools.cache
def load_numba() -> ModuleType:
    import numba

    if numba.config.DISABLE_JIT:
        raise InputError(
            "NUMBA_DISABLE_JIT: is set, but a kernel has yet to be compiled. Run once without it."
        )
    return numba


class Deferred:
    """Stands for the Numba object that `make` gives. `origin` is the code that defines it."""

    def __init__(self, make: Callable[[], Any], origin: Function) -> None:
        self._make, self._origin = functools.cache(make), origin
        # Now, since the package may be updated on the disk before the first call.
        self._digest = machine_code.digest(inspect.getfile(origin))

    def __call__(self, *arguments: Any) -> Any:
        return self._make()(*arguments)

    @property
    def _numba_type_(self) -> Any:
        context = load_numba().core.registry.cpu_target.typing_context
        made = self._make()
        context.refresh()
        return context.resolve_value_type(made)

    def sources(self) -> set[str]:
        """What its code depends on: its file, and the constants and compiled code that it names."""
        found = {self._digest}
        for name in self._origin.__code__.co_names:
            value = self._origin.__globals__.get(name)
            if isinstance(value, Deferred) and value is not self:
                found |= value.sources()
            elif isinstance(value, int | float | tuple):
                found.add(f"{name}={value}")
        return found


class _Kernel(Deferred):
    """Runs as cached machine code if it can, and is otherwise compiled anew in each process.

    Numba's own cache would not do: it misses changes to other files, and fails on a damaged one.
    """

    def __init__(self, function: Function, options: dict[str, bool]) -> None:
        super().__init__(lambda: _compiler(function, **options), function)
        self._options = options
        self._dispatcher = functools.cache(lambda: _compiler(function, nogil=True))
        self._entries: dict[Any, machine_code.Entry | None] = {None: None}

    def __call__(self, *arguments: Any) -> Any:
        words: list[int] = []
        try:
            kinds = machine_code.flatten(arguments, words)
        except TypeError:
            kinds = None
        if kinds not in self._entries:
            name = f"{self._origin.__module__}.{self._origin.__name__}"
            build = functools.partial(self._build, arguments)
            self._entries[kinds] = machine_code.load(name, kinds, self.sources(), build)
        entry = self._entries[kinds]
        return entry(words) if entry else self._dispatcher()(*arguments)

    def _build(self, arguments: tuple[Any, ...]) -> bytes:
        function = self._make()
        from mlmc_hpc.machine.lowering import object_code

        return object_code(function, arguments, self._options)


def _compiler(function: Function, **options: bool) -> Any:
    return load_numba().njit(error_model="numpy", **options)(function)


def kernel(function: Function) -> Function:
    """Compile a function.

    If it takes arrays, numbers and tuples of these, and returns nothing, it is cached. Later
    processes then run it without Numba, which takes most of a second to start.
    """
    return _Kernel(function, _UNWRAPPED)


def bare(function: Function) -> Function:
    """A kernel that makes no arrays, and so is spared the counting of references to them."""
    return _Kernel(function, _BARE)


def inlined(function: Function) -> Function:
    """Compile a function that makes no arrays into those that call it."""
    return Deferred(lambda: _compiler(function, forceinline=True, **_BARE), function)


def external(name: str, signature: str) -> Function:
    """A function of the C library, for compiled callers."""

    def declare() -> Any:
        numba = load_numba()
        arguments, result = numba.core.sigutils.normalize_signature(signature)
        return numba.types.ExternalFunction(name, result(*arguments))

    return Deferred(declare, external)
