"""Linear time steps with one matrix, for many samples at a time.

Step n solves A(k) uₙ = −Σᵢ Bᵢ(k) u_m(i) − cₙ(k), where the Function i holds the earlier solution
m(i). The residual cₙ is that of all that is known: sources, boundary data and initial values.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import firedrake as fd
import numpy as np

from mlmc_hpc.machine.jit import bare
from mlmc_hpc.models.forms.bilinear import Bilinear
from mlmc_hpc.models.forms.degree import is_affine
from mlmc_hpc.models.forms.linear_system import LinearSystem
from mlmc_hpc.models.forms.probing import Probe
from mlmc_hpc.models.forms.problem import Problem, UnfitError
from mlmc_hpc.models.forms.size import MOST_IN_LOADS
from mlmc_hpc.models.forms.snapshot import Snapshot, terminals
from mlmc_hpc.models.forms.steady import Solutions
from mlmc_hpc.models.forms.tracing import Tracer
from mlmc_hpc.solvers.lanes import LANES, load, splat, store
from mlmc_hpc.solvers.multifrontal import LaneMultifrontal, empty_lanes, from_lanes, in_lanes

_SAME = 1e-14  # relative


class Step(NamedTuple):
    """cₙ(k) = `plain` + `random`(k, 1). Steps with the same residual share these."""

    holders: dict[Any, int]
    plain: np.ndarray
    random: Bilinear


class Stepping:
    def __init__(self, problem: Problem, probe: Probe, trial: np.ndarray) -> None:
        self._problem, self._probe, self._trial = problem, probe, trial
        self._steps: list[Step] = []
        self._couplings: dict[Any, Bilinear] = {}  # the Bᵢ
        self._in_matrices: list[Snapshot] = []
        self._numbers, self._random_part = 0, np.zeros(0)
        self._in_residual = set(terminals([problem.residual])) - {problem.solution}
        tracer = Tracer(problem)
        tracer.run(lambda: self._record(tracer))
        self.solves = tracer.solves
        self._holders, self._end = tracer.holders, Snapshot(terminals(problem.expressions))

    def solve(self, k: np.ndarray) -> Solutions:
        """It also leaves the problem's Functions and Constants as its steps do."""
        solver, minus_one, lanes = self.system.solver, np.full((len(k), 1), -1.0), in_lanes(k)
        assert isinstance(solver, LaneMultifrontal)
        solver.factorise(k)
        solutions: dict[int, np.ndarray] = {}  # in lanes, as the solver takes them
        later = [*(each.holders for each in self._steps[1:]), self._holders]
        random, random_loads = None, np.zeros(0)
        for number, (step, holders) in enumerate(zip(self._steps, later, strict=True)):
            if step.random is not random:
                random, random_loads = step.random, in_lanes(step.random(k, minus_one))
            solutions[number] = u = empty_lanes(len(lanes), step.plain.size)
            _difference(random_loads, step.plain, u)
            for function, earlier in step.holders.items():
                if function in self._couplings:
                    self._couplings[function].subtract_from(u, lanes, solutions[earlier])
            solver.substitute(u)
            u[:, -1] = 1
            solutions = {each: solutions[each] for each in holders.values()}
        self._end.restore()
        return {each: from_lanes(solutions[n], len(k)) for each, n in self._holders.items()}

    def _record(self, tracer: Tracer) -> None:
        self._probe.lift()  # under the seal, so that boundary data cannot be random
        with tracer.unsealed():
            if not self._steps:
                self.system = LinearSystem(self._problem, self._probe, self._trial)
                self._watch(self._problem.jacobian)
            for function in (tracer.holders.keys() & self._in_residual) - self._couplings.keys():
                self._couplings[function] = self._coupling(function)
            if not all(each.holds() for each in self._in_matrices):
                raise UnfitError("its matrices change from step to step")
            self._steps.append(Step(dict(tracer.holders), *self._residual()))

    def _coupling(self, function: Any) -> Bilinear:
        problem = self._problem
        if not is_affine(problem.residual, [problem.solution, function, *self._couplings]):
            raise UnfitError("it is not linear in the earlier solutions")
        form = fd.derivative(problem.residual, function)
        self._watch(form)
        return Bilinear.of(self._probe.free.size + 1, [self._probe.matrices(form).terms()])

    def _watch(self, form: Any) -> None:
        given = [each for each in terminals([form]) if each not in self._problem.coefficients]
        self._in_matrices.append(Snapshot([*given, self._problem.mesh.coordinates]))

    def _residual(self) -> tuple[np.ndarray, Bilinear]:
        probe, before = self._probe, self._steps[-1] if self._steps else None
        plain, whole = (probe.residual(k)[probe.free] for k in (probe.sample(), probe.generic))
        part, rounding = whole - plain, _SAME * (abs(whole) + abs(plain)).max()
        if before and (abs(part - self._random_part) <= rounding).all():
            random = before.random
        else:
            vectors = probe.vectors()
            vectors.values[vectors.coefficients == vectors.coefficients.max()] = 0  # the plain part
            random, self._random_part = Bilinear.of(len(plain) + 1, [vectors.terms()]), part
            self._numbers += 3 * random.weights.size
        plain = np.append(plain, 0)
        if before and np.array_equal(plain, before.plain):
            plain = before.plain
        else:
            self._numbers += plain.size
        if self._numbers > MOST_IN_LOADS:
            raise UnfitError("the loads of all its steps would take too much memory")
        return plain, random


@bare
def _difference(lanes: np.ndarray, shared: np.ndarray, found: np.ndarray) -> None:
    """lanes − shared[:, None], on which NumPy would take a loop for each row."""
    for chunk in range(len(lanes)):
        for i in range(shared.size):
            store(found[chunk], i * LANES, load(lanes[chunk], i * LANES) - splat(shared[i]))
