"""A model on an UM-Bridge server, which is told the level in its config."""

from __future__ import annotations

import functools
import json
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import replace
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from mlmc_hpc.errors import InputError, ModelError, RunError, suggestion
from mlmc_hpc.machine.launcher import launch
from mlmc_hpc.model import UNNAMED, InputGroup, Readiness
from mlmc_hpc.models.contract import TIME_LIMIT, count, require_function, seconds
from mlmc_hpc.models.external.umbridge_client import Server
from mlmc_hpc.models.origin import Briefing, Origin
from mlmc_hpc.models.python.function import Adjoint, Correlation, FunctionModel, Inputs

if TYPE_CHECKING:
    from mlmc_hpc.models.python.variables import Variables

Config = Mapping[str, Any]


class _Description(NamedTuple):
    """What the server says of its model. A load balancer submits a batch job for each answer."""

    has_gradients: bool
    outputs: list[str]
    input_sizes: dict[int, list[int]]  # by level, as far as they have been needed


class UMBridgeModel(FunctionModel):
    """The model called `name` on the server at `url`, which must be running.

    inputs      as for a function: their values, in order, fill the server's input vectors. By
                default those are filled with standard normals.
    outputs     a name for each output vector; by default "output", or "output_0", "output_1", ...
    config      a dict, to which "level" is added; or each level's whole config, as a function of
                the level or as a list, whose last entry is then the truth
    time_limit  seconds to wait for one answer, after which the run stops

    The other arguments are those of `FunctionModel`. The server's gradients serve as the adjoint.
    A process that is alone checks the server at once. Of many ranks only the first does so, when a
    run starts, and it tells the others.
    """

    _largest_batch = 1  # a batch that fails is run again in halves

    def __init__(
        self,
        url: str,
        name: str = "forward",
        *,
        inputs: Inputs | Callable[[int], Inputs] | None = None,
        correlation: Correlation | None = None,
        outputs: Sequence[str] | None = None,
        config: Config | Sequence[Config] | Callable[[int], Config] | None = None,
        time_limit: float = TIME_LIMIT,
        levels: int | None = None,
        work: Callable[[int], float] | None = None,
        coarsen: Callable[[int, np.ndarray], np.ndarray] | None = None,
        refinement: float = 2,
    ) -> None:
        self._server, self._name = Server(url), name
        self._time_limit = seconds("time_limit", time_limit)
        self._given_config, self._config = config, functools.cache(_by_level(config))
        self._given_outputs, self._has_default_inputs = outputs, inputs is None
        self._known: _Description | None = None
        started = launch()
        self._is_one_of_many = started is not None and started.size != 1
        if isinstance(config, list | tuple):
            levels = count("levels", len(config) if levels is None else levels)
            if levels > len(config):
                raise InputError(f"levels: is {levels}, but config has only {len(config)} entries")
        with _before_sampling():
            super().__init__(
                self._evaluate,
                self._normals if inputs is None else inputs,
                correlation=correlation,
                levels=levels,
                work=work,
                coarsen=coarsen,
                refinement=refinement,
            )
        if not self._is_one_of_many:
            self._check()

    def input_counts(self, level: int) -> Mapping[str, int | None]:
        """A server's only vector goes by the name of plain normals, and not by its number."""
        with _before_sampling():
            counts = super().input_counts(level)
        is_plain = self._has_default_inputs and list(counts) == ["0"]
        return {UNNAMED: counts["0"]} if is_plain else counts

    def input_tie(self, level: int, group: InputGroup) -> str:
        if self._has_default_inputs:
            group = tuple(e._replace(name="0") if e.name == UNNAMED else e for e in group)
        return super().input_tie(level, group)

    def _own_origin(self) -> Origin:
        unseen = "The server's code and data cannot be seen from here"
        origin = replace(super()._own_origin(), blind_spot=unseen)
        if not self._is_one_of_many:
            return origin
        briefing = Briefing(self._description_up_to, self._accept)
        return replace(origin, start_up=self._start_up, briefings=(briefing,))

    def _start_up(self, sizes: Sequence[int], is_root: bool) -> Readiness:
        if is_root:
            self._check()
        return Readiness()

    def _check(self) -> None:
        with _before_sampling():
            of_fields = sum(each._points_on(0)[..., 0].size for each in self._fields.values())
            self._require_inputs(0, self._inputs_on(0)[0] + of_fields)

    def _declared_variables(self) -> Variables | None:
        if self._has_default_inputs and self._correlation is None:
            return None  # there is nothing to find that would be worth a question to the server
        return super()._declared_variables()

    def _definition(self) -> dict[str, Any]:
        return super()._definition() | {"name": self._name, "config": self._given_config}

    @property
    def _description(self) -> _Description:
        if self._known is None:
            with _before_sampling():
                self._known = self._greet()
        return self._known

    def _description_up_to(self, level: int) -> _Description:
        sizes = {each: self._input_sizes(each) for each in range(level + 1)}
        return self._description._replace(input_sizes=sizes)

    def _accept(self, description: _Description) -> None:
        self._server.has_answered = True
        self._known = self._known or description
        self._known.input_sizes.update(description.input_sizes)

    def _greet(self) -> _Description:
        names = self._server.ask("Info", "models", self._time_limit)
        if self._name not in names:
            hint = suggestion(str(self._name), names) or f"it has {names}"
            raise InputError(f"name: {self._server.url} has no model {self._name!r}; {hint}")
        support = self._server.ask("ModelInfo", "support", self._time_limit, name=self._name)
        if not support.get("Evaluate"):
            raise InputError(f"name: the server says that {self._name!r} cannot be evaluated")
        outputs = _names(self._given_outputs, len(self._ask("OutputSizes", "outputSizes", 0)))
        sizes = {0: list(self._ask("InputSizes", "inputSizes", 0))}
        return _Description(bool(support.get("Gradient")), outputs, sizes)

    def _ask(self, request: str, key: str, level: int, **body: Any) -> Any:
        body |= {"name": self._name, "config": self._config(level)}
        return self._server.ask(request, key, self._time_limit, **body)

    def _input_sizes(self, level: int) -> list[int]:
        if level not in (known := self._description.input_sizes):
            known[level] = list(self._ask("InputSizes", "inputSizes", level))
        return known[level]

    def _normals(self, level: int) -> Inputs:
        """The default inputs, named by vector so that a partner takes the start of each."""
        return {str(at): size for at, size in enumerate(self._input_sizes(level)) if size}

    def _require_inputs(self, level: int, given: int) -> None:
        if given != sum(sizes := self._input_sizes(level)):
            raise ModelError(
                f"inputs: are {given} numbers, but on level {level} the server takes vectors of "
                f"the sizes {sizes}"
            )

    def _vectors(self, level: int, x: Any) -> list[list[float]]:
        flat = np.concatenate([np.ravel(v) for v in x.values()]) if isinstance(x, dict) else x
        self._require_inputs(level, len(flat))
        ends = np.cumsum(self._input_sizes(level))
        return [each.tolist() for each in np.split(flat, ends[:-1])]

    def _evaluate(self, level: int, x: Any) -> Mapping[str, Any]:
        vectors = self._ask("Evaluate", "output", level, input=self._vectors(level, x))
        outputs = self._description.outputs
        try:
            arrays = [np.array(each, float) for each in vectors]
            named = zip(outputs, arrays, strict=True)
            return {name: array[0] if array.shape == (1,) else array for name, array in named}
        except (TypeError, ValueError):
            fault = f"the outputs {outputs} must be vectors of numbers, not {vectors!r:.80}"
            raise ModelError(fault + self._origin(self._evaluate)) from None

    def _adjoint_of(self, output: str) -> Adjoint | None:
        def adjoint(level: int, x: Any, weights: np.ndarray) -> np.ndarray:
            vectors = self._vectors(level, x)
            ask = functools.partial(self._ask, "Gradient", "output", level, input=vectors)
            of = self._description.outputs.index(output)
            wrt = [at for at, vector in enumerate(vectors) if vector]
            rows = ([ask(outWrt=of, inWrt=at, sens=w) for at in wrt] for w in weights.tolist())
            return np.array([np.concatenate(row, dtype=float) for row in rows])

        return adjoint if self._description.has_gradients else None

    def _origin(self, function: Callable[..., Any]) -> str:
        if function in (self._inputs, self._coarsen) and function != self._normals:
            return super()._origin(function)
        return f"\nThe model is {self._name!r} at {self._server.url}."


@contextmanager
def _before_sampling() -> Iterator[None]:
    try:
        yield
    except RunError as error:
        raise InputError(str(error)) from None


def _by_level(config: Any) -> Callable[[int], Config]:
    if callable(config):
        require_function("config", config, "level")
    elif config and isinstance(config, list | tuple):
        config = [_plain(each) for each in config].__getitem__
    elif "level" in (shared := _plain({} if config is None else config)):
        raise InputError('config: gets each sample\'s "level" added; remove it, or list configs')
    else:
        return lambda level: {**shared, "level": level}
    return lambda level: _plain(config(level))


def _plain(config: Any) -> Config:
    """The value as JSON will carry it, with NumPy's numbers and arrays as Python's."""
    try:
        text = json.dumps({**config}, allow_nan=False, default=lambda each: each.tolist())
    except (AttributeError, TypeError, ValueError):
        raise InputError(
            f"config: must be a table of finite numbers, text, lists and tables, not {config!r:.80}"
        ) from None
    return dict(json.loads(text))


def _names(outputs: Any, vectors: int) -> list[str]:
    if outputs is None:
        return ["output"] if vectors == 1 else [f"output_{at}" for at in range(vectors)]
    names = list(outputs) if isinstance(outputs, list | tuple) else [outputs]
    if not (all(isinstance(n, str) for n in names) and len(names) == len(set(names)) == vectors):
        raise InputError(
            f"outputs: needs a different name for each of the server's {vectors} output vectors, "
            f"but is {outputs!r:.80}"
        )
    return names
