"""A plain Python function as a model."""

from __future__ import annotations

import hashlib
from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from mlmc_hpc.errors import InputError, source_lines
from mlmc_hpc.model import InputGroup, Level, MeshOfLevel
from mlmc_hpc.models.contract import count, factor, require_function
from mlmc_hpc.models.origin import USERS_CODE, Origin, OwnModel
from mlmc_hpc.models.python.field_inputs import FieldInput, require_same_fields
from mlmc_hpc.models.python.function_level import FunctionLevel
from mlmc_hpc.models.python.input_groups import counts_of, tie_of

if TYPE_CHECKING:
    from mpi4py.MPI import Intracomm

    from mlmc_hpc.models.python.variables import Variables

Inputs = int | Mapping[str, Any]
Correlation = Mapping[Any, Any]
Adjoint = Callable[[int, Any, np.ndarray], Any]


class FunctionModel(OwnModel):
    """The model `simulate(level, xi) -> {name: scalar or array}`, where xi is standard normal.

    inputs      the length of xi; or SciPy distributions, counts of standard normals and random
                fields by name, and xi is then a dict of their values; or a function of the level
                that gives either
    correlation of named inputs' normal scores Φ⁻¹(F(x)), which is a Gaussian copula: {("a", "b"):
                0.5}, or a matrix for more values. Pairs that are left out are independent.
    vectorized  xi has shape (batch, inputs), and each output has the batch as its first axis
    levels      the number of levels, if the last one is the truth
    work        a function of the level: the cost of one call, in any unit. With it one seed gives
                one answer; without it sample counts follow measured time.
    coarsen     `coarsen(level, xi)` gives the inputs of the partner on level − 1, which must again
                be independent standard normals. By default they are the leading inputs, of each
                name if there are names. It always maps normals, in the order of the names. Those of
                a field are not among them, since a field makes its own partner.
    refinement  the factor by which each level divides the mesh width or time step
    meshes      for outputs that are whole fields, by name: `mesh(level)` gives points and simplices
    adjoint     `adjoint(level, xi, weights)` gives weights @ J, for the Jacobian J of the observed
                output and `weights` of shape (k, values); if vectorized, each has the batch first.
                With names, J is in their values, and the result may be a dict of (k, *shape).
    """

    _largest_batch = 2**14  # enough to hide the cost of a call

    def __init__(
        self,
        simulate: Callable[[int, Any], Mapping[str, Any]],
        inputs: Inputs | Callable[[int], Inputs],
        *,
        correlation: Correlation | None = None,
        vectorized: bool = False,
        levels: int | None = None,
        work: Callable[[int], float] | None = None,
        coarsen: Callable[[int, np.ndarray], np.ndarray] | None = None,
        refinement: float = 2,
        meshes: Mapping[str, MeshOfLevel] | None = None,
        adjoint: Adjoint | None = None,
    ) -> None:
        require_function("simulate", simulate, "level", "xi")
        for name, function, *parameters in (
            ("inputs", inputs if callable(inputs) else None, "level"),
            ("work", work, "level"),
            ("coarsen", coarsen, "level", "xi"),
            ("adjoint", adjoint, "level", "xi", "weights"),
        ):
            if function is not None:
                require_function(name, function, *parameters)
        self._simulate, self._inputs, self._vectorized = simulate, inputs, vectorized
        self._work, self._coarsen, self._adjoint = work, coarsen, adjoint
        self.levels = None if levels is None else count("levels", levels)
        if not (isinstance(meshes or {}, Mapping) and all(map(callable, (meshes or {}).values()))):
            raise InputError("meshes: must map the name of an output to a function of the level")
        self.refinement, self.meshes = factor("refinement", refinement), dict(meshes or {})
        self._correlation = correlation
        named = self._declared_variables()
        if correlation is not None and not named:
            raise InputError('correlation: needs inputs with names, such as {"a": 1, "b": 1}')
        self._fields = named.fields if named else {}
        for field in self._fields.values():
            field._require_refinement(self.refinement)
        if (self._fields or correlation) and self.levels != 1:
            self._coupled_inputs_on(1)  # to refuse now what would otherwise end a run
        resolved = max((each.resolved_level for each in self._fields.values()), default=0)
        if resolved > self.resolved_level:
            self.resolved_level = min(resolved, self.levels - 1) if self.levels else resolved

    def build(self, level: int, comm: Intracomm | None) -> Level:
        return FunctionLevel(self, level)

    def work(self, level: int) -> float | None:
        return self._work(level) if self._work else None

    def memory(self, level: int, ranks: int) -> float:
        return sum(each._memory_as_input(level, self.levels) for each in self._fields.values())

    def input_counts(self, level: int) -> Mapping[str, int | None]:
        return counts_of(self, level)

    def input_tie(self, level: int, group: InputGroup) -> str:
        return tie_of(self, level, group)

    def _own_origin(self) -> Origin:
        return Origin(USERS_CODE | self._identity())

    def _identity(self) -> dict[str, str]:
        """Digests that must equal a run file's, whatever repeated samples show."""
        found = {
            f"inputs.{name}": f"a field whose keys and wells have the digest {each._identity()}"
            for name, each in self._fields.items()
        }
        if (named := self._declared_variables()) and named.copula:
            # Rounded, since a computed matrix differs in its last digits between machines.
            numbers = named.copula.columns.tolist(), (named.copula.matrix.round(8) + 0.0).tolist()
            digest = hashlib.sha256(repr(numbers).encode()).hexdigest()[:16]
            found["correlation"] = f"a matrix with the digest {digest}"
        return found

    def _definition(self) -> dict[str, Any]:
        """What decides the outputs, so that a run file can tell what has changed."""
        named = self._inputs_on(0)[1]
        laws = named.quantiles() if named else {}
        return {
            "simulate": self._simulate,
            "inputs": self._inputs,
            "coarsen": self._coarsen,
            **self._identity(),
            **{f"inputs.{name}": each for name, each in laws.items()},
            **{f"inputs.{name}": each._definition() for name, each in self._fields.items()},
        }

    def _declared_variables(self) -> Variables | None:
        """The named inputs of level 0, for their fields and their correlation."""
        return self._inputs_on(0)[1]

    def _inputs_on(self, level: int) -> tuple[int, Variables | None]:
        """The number of normals, and what they stand for if they have names. Fields take more."""
        given = self._inputs(level) if callable(self._inputs) else self._inputs
        variables = self._variables(given)
        return variables.size if variables else count("inputs", given), variables

    def _coupled_inputs_on(self, level: int) -> tuple[int, Variables | None]:
        """As `_inputs_on`, but it refuses other fields than those of level 0."""
        size, variables = self._inputs_on(level)
        require_same_fields(self._fields, variables.fields if variables else {})
        return size, variables

    def _variables(self, given: Inputs) -> Variables | None:
        if isinstance(given, FieldInput):
            raise InputError('inputs: give the field a name, as in inputs={"k": field}')
        if not isinstance(given, Mapping):
            return None
        from mlmc_hpc.models.python.variables import Variables

        return Variables(given, self._correlation)

    def _adjoint_of(self, output: str) -> Adjoint | None:
        return self._adjoint

    def _origin(self, function: Callable[..., Any]) -> str:
        """What to add to a complaint about the value that one of the model's functions gave."""
        return source_lines(function)
