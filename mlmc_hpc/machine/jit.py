"""The ways in which this package compiles with Numba, which loads only when there is a need.

All compiled code releases the interpreter lock, so that the coordinator's thread runs meanwhile.
Division by zero gives inf or NaN instead of raising, so that one bad sample leaves its batch alone.
"""

import functools
import gc
import inspect
import re
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from types import CellType, FunctionType, ModuleType
from typing import Any

from mlmc_hpc.errors import InputError
from mlmc_hpc.machine import machine_code
from mlmc_hpc.machine.constants import fingerprint, frozen_values
from mlmc_hpc.machine.notices import notice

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

    @property
    def plain(self) -> Any:
        """The same, made with nothing but Numba's documented interface."""
        return self._make()

    def sources(self) -> set[str]:
        """What its code depends on: its file, and the constants and compiled code that it names."""
        found = {self._digest}
        for name, value in frozen_values(self._origin):
            if not isinstance(value, Deferred):
                found.add(f"{self._origin.__qualname__}: {name}={fingerprint(value)!r}")
            elif value is not self:
                found |= {f"{name}={value._origin.__qualname__}", *value.sources()}
        return found


class _Compiled(Deferred):
    """A Python function, as other compiled code calls it."""

    def __init__(
        self, function: Function, options: dict[str, bool], compiler: str = "Translating"
    ) -> None:
        def make() -> Any:
            load_numba()
            from mlmc_hpc.machine import pipeline

            return _compiler(function, pipeline_class=getattr(pipeline, compiler), **options)

        super().__init__(make, function)
        self._options = options

    @functools.cached_property
    def plain(self) -> Any:
        """Compiles a copy of the function, in which names of compiled code stand for plain ones."""

        def unwrapped(value: Any) -> Any:
            return value.plain if isinstance(value, Deferred) and value is not self else value

        old = self._origin
        names = old.__globals__.keys() & dict(frozen_values(old))
        scope = old.__globals__ | {name: unwrapped(old.__globals__[name]) for name in names}
        cells = tuple(CellType(unwrapped(each.cell_contents)) for each in old.__closure__ or ())
        copy = FunctionType(old.__code__, scope, old.__name__, old.__defaults__, cells)
        return _compiler(copy, nogil=True, forceinline=self._options.get("forceinline", False))


class _Kernel(_Compiled):
    """Runs as cached machine code if it can, and is otherwise compiled anew in each process.

    Numba's own cache would not do: it misses changes to other files, and fails on a damaged one.
    """

    _internals_differ = False  # whether any kernel has had to fall back on plain Numba

    def __init__(
        self, function: Function, options: dict[str, bool], compiler: str = "Translating"
    ) -> None:
        super().__init__(function, options, compiler)
        self._dispatcher: Any = None
        self._entries: dict[Any, machine_code.Entry | None] = {}

    def __call__(self, *arguments: Any) -> Any:
        words: list[int] = []
        try:
            kinds = machine_code.flatten(arguments, words)
        except TypeError:
            kinds = None
        if kinds not in self._entries:
            self._entries[kinds] = self._prepare(kinds, arguments)
        entry = self._entries[kinds]
        return entry(words) if entry else self._dispatcher(*arguments)

    def bind(self, *first: Any) -> Function:
        """As `functools.partial`, but large tuples of arrays are taken apart only once."""
        fixed: list[int] = []
        leading = machine_code.flatten(first, fixed)
        entries: dict[Any, machine_code.Entry | None] = {}

        def call(*rest: Any) -> Any:
            words = fixed.copy()
            kinds = machine_code.flatten(rest, words)
            if entry := entries.get(kinds):
                return entry(words)
            result = self(*first, *rest)
            entries[kinds] = self._entries[leading + kinds[1:]]
            return result

        return call

    def _prepare(self, kinds: Any, arguments: tuple[Any, ...]) -> machine_code.Entry | None:
        """The cached code, or else None, and then the dispatcher is ready."""
        if _Kernel._internals_differ:
            self._dispatcher = self.plain
            return None
        try:
            if kinds is not None and (entry := self._load(kinds, arguments)):
                return entry
            dispatcher = self._dispatcher or _compiler(self._origin, nogil=True)
            self._dispatcher = _compiled_for(arguments, dispatcher)
        except Exception as error:
            # If this fails too, the fault is the kernel's or its caller's, and is raised.
            self._dispatcher = _compiled_for(arguments, self.plain)
            _Kernel._internals_differ = True
            notice(_fallback_text(error))
        return None

    def _load(self, kinds: Any, arguments: tuple[Any, ...]) -> machine_code.Entry | None:
        def build() -> bytes:
            with _without_collection():
                function = self._make()
                from mlmc_hpc.machine.lowering import object_code

                return object_code(function, arguments, self._options)

        name = f"{self._origin.__module__}.{self._origin.__name__}"
        return machine_code.load(name, kinds, self.sources(), build)


@contextmanager
def _without_collection() -> Iterator[None]:
    """The compiler makes so many objects that looking for cycles would take a sixth of its time."""
    was_on = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_on:
            gc.enable()


def _compiler(function: Function, **options: object) -> Any:
    return load_numba().njit(error_model="numpy", **options)(function)


def _compiled_for(arguments: tuple[Any, ...], dispatcher: Any) -> Any:
    dispatcher.compile(tuple(map(load_numba().typeof, arguments)))
    return dispatcher


def _fallback_text(error: Exception) -> str:
    import llvmlite

    cause = " ".join(f"{type(error).__name__}: {error}".split())
    return (
        f"kernels cannot be cached with Numba {load_numba().__version__} and llvmlite "
        f"{llvmlite.__version__} ({cause:.120}), so each process compiles its own. The answers are "
        "the same, but come later. An older Numba or a newer mlmc-hpc may cure it."
    )


def kernel(function: Function) -> _Kernel:
    """Compile a function.

    If it takes arrays, numbers and tuples of these, and returns nothing, it is cached. Later
    processes then run it without Numba, which takes most of a second to start.
    """
    return _Kernel(function, _UNWRAPPED)


def bare(function: Function) -> _Kernel:
    """A kernel that makes no arrays, and so is spared the counting of references to them."""
    return _Kernel(function, _BARE)


def interleaved(function: Function) -> Function:
    """As `bare`, for long loops in which each operation has to wait for the one before."""
    return _Kernel(function, _BARE, "Interleaving")


def inlined(function: Function) -> Function:
    """Compile a function that makes no arrays into those that call it."""
    return _Compiled(function, _BARE | {"forceinline": True})


def unrolled(function: Function) -> Function:
    """As `inlined`, for one with a loop of fixed length, inside a loop that is to be vectorised."""
    return _Compiled(function, _BARE | {"forceinline": True}, "Optimising")


def external(name: str, signature: str) -> Function:
    """A function of the C library, for compiled callers. A `signature` is as "intc(uintp)"."""

    def declare() -> Any:
        types = load_numba().types
        result, *arguments = (getattr(types, each) for each in re.findall(r"\w+", signature))
        return types.ExternalFunction(name, result(*arguments))

    return Deferred(declare, external)
