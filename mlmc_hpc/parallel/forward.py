"""A level as chains call it: any number of inputs, failures set apart, alike on all ranks."""

import functools
import itertools
from collections.abc import Callable
from typing import Any, TypeVar

import numpy as np

from mlmc_hpc.errors import ModelError, SampleError
from mlmc_hpc.mcmc.target import Evaluation, Weigh
from mlmc_hpc.model import Model, Outputs
from mlmc_hpc.noise import sample_inputs
from mlmc_hpc.parallel.batch import members, point_order, whole_field
from mlmc_hpc.parallel.team import Team, Trouble
from mlmc_hpc.statistics.layout import Layout

T = TypeVar("T")

MOST_DIFFERENCES = 256  # inputs, for derivatives without an adjoint
DIFFERENCE = 1e-5
_FIRST_TRIES = 32


class Forward:
    """The ranks of `team` share each solve. `failure` is the cause of the latest one."""

    def __init__(self, model: Model, level: int, team: Team, observed: str) -> None:
        self._level, self._team, self._name = level, team, observed
        self._solutions, self.failure = tuple(model.meshes), ""
        built = self._required("could not be built", lambda: model.build(level, team.comm))
        self.built, self.inputs = built, built.inputs
        self._columns = np.fromiter(itertools.chain(*built.local_inputs or ()), int)
        self._coarsening: Any = None
        self._form: object = None  # of the last outputs that were checked
        # These must be known before a solve can be said to have failed.
        self._shapes, self._sizes = self._first_success(f"level {level}", self._shapes_and_sizes)
        self._orders: dict[str, np.ndarray] = {}
        for name in sorted(self._sizes.keys() & built.local_points.keys()):
            parts = team.everyone((built.local_points[name][0], self._sizes[name]))
            points, sizes = zip(*parts, strict=True)
            self._orders[name], self._sizes[name] = point_order(points, sum(sizes)), sum(sizes)
        self.layout = Layout(self._shapes.shapes | dict.fromkeys(self._solutions, ()))
        self.observed = self.layout.places.get(observed, slice(0))

    def __call__(self, x: np.ndarray, weigh: Weigh | None = None) -> Evaluation:
        if weigh and not self._has_adjoint:
            return self._differences(x, weigh)
        size = self.built.batch
        return joined([self._batch(x[at : at + size], weigh) for at in range(0, len(x), size)])

    def coarsening(self, coarse_inputs: int) -> Any:
        if self._coarsening is None:
            self._coarsening = self._required(
                "could not be coupled to the one below",
                lambda: _checked(self.built.coarsening(), coarse_inputs, self.inputs, self._level),
            )
        return self._coarsening

    @functools.cached_property
    def _has_adjoint(self) -> bool:
        """One that always fails would pass for a likelihood without a slope."""

        def try_adjoint(xi: np.ndarray) -> bool:
            weights = np.ones((1, 1, self.observed.stop - self.observed.start))
            found = self.built.differentiate(xi, self._name)
            if found and not np.isfinite(found[1](weights)).all():
                raise SampleError("its gradient is not finite")
            return bool(found)

        return self._first_success(f"the adjoint on level {self._level}", try_adjoint)

    def _shapes_and_sizes(self, xi: np.ndarray) -> tuple[Layout, dict[str, int]]:
        """Of the outputs, and of this rank's part of each whole field."""
        outputs = self._evaluate(xi)
        shapes = Layout.of(outputs, 1, self.built.local_points)
        return shapes, {name: len(whole_field(name, shapes, outputs)) for name in self._solutions}

    def _first_success(self, subject: str, action: Callable[[np.ndarray], T]) -> T:
        earlier = self.failure
        for index in range(_FIRST_TRIES):
            x = self._local(min(index, 1) * sample_inputs(0, 0, index, index + 1, self.inputs))
            if not isinstance(outcome := self._attempt(functools.partial(action, x)), Trouble):
                self.failure = earlier
                return outcome
            details = outcome.details
        raise ModelError(
            f"{subject} failed for each of {_FIRST_TRIES} inputs from the prior:\n{details}"
        )

    def _required(self, otherwise: str, action: Callable[[], T]) -> T:
        if isinstance(outcome := self._team.attempt(action), Trouble):
            raise ModelError(f"level {self._level} {otherwise}:\n{outcome.details}")
        return outcome

    def _attempt(self, action: Callable[[], T]) -> T | Trouble:
        outcome = self._team.attempt(action)
        if isinstance(outcome, Trouble):
            if outcome.fatal:
                raise ModelError(outcome.details)
            self.failure = outcome.summary
        return outcome

    def _local(self, x: np.ndarray) -> np.ndarray:
        """A copy, since a model may write into its argument."""
        return x.copy() if self.built.local_inputs is None else x[:, self._columns]

    def _batch(self, x: np.ndarray, weigh: Weigh | None) -> Evaluation:
        """One that raises is halved until the inputs to blame stand alone."""
        outcome = self._attempt(lambda: self._solve(self._local(x), weigh))
        if not isinstance(outcome, Trouble):
            return self._evaluation(len(x), *outcome)
        if len(x) > 1:
            return joined([self._batch(half, weigh) for half in np.array_split(x, 2)])
        values = np.zeros((1, max(place.stop for place in self.layout.places.values())))
        gradients = weigh and np.zeros((*weigh(values[:, self.observed]).shape[:2], self.inputs))
        fields = {name: np.zeros((1, size)) for name, size in self._sizes.items()}
        return Evaluation(np.ones(1, bool), values, fields, gradients)

    def _evaluate(self, xi: np.ndarray) -> Outputs:
        ((_, outputs),) = members(self.built.evaluate(xi), paired=False)
        return outputs

    def _solve(self, xi: np.ndarray, weigh: Weigh | None) -> tuple[Outputs, np.ndarray | None]:
        found = weigh and self.built.differentiate(xi, self._name)
        outputs = found[0] if found else self._evaluate(xi)
        if (
            form := [len(xi), *((name, np.shape(each)) for name, each in outputs.items())]
        ) != self._form:
            found_shapes = Layout.of(outputs, len(xi), self.built.local_points)
            self._shapes.require_same(found_shapes, self._level)
            self._form = form
        if not weigh:
            return outputs, None
        weights = weigh(np.asarray(outputs[self._name], float).reshape(len(xi), -1))
        shape = (*weights.shape[:2], self.inputs)
        gradients = np.array(found[1](np.nan_to_num(weights)), float) if found else np.zeros(shape)
        if gradients.shape != shape:
            raise ModelError(
                f"adjoint: must give {self.inputs} gradients for each row of the weights, so the "
                f"shape {shape} for this batch, not {gradients.shape}"
            )
        return outputs, gradients

    def _evaluation(self, count: int, outputs: Outputs, gradients: np.ndarray | None) -> Evaluation:
        fields = {name: self._whole(name, outputs[name]) for name in self._solutions}
        if fields:
            outputs = {**outputs, **{name: each.mean(axis=1) for name, each in fields.items()}}
        parts = [np.asarray(outputs[name]).reshape(count, -1) for name in self.layout.places]
        values = np.concatenate(parts, axis=1, dtype=float)
        # Each rank tosses for itself, and they would part ways over the least difference.
        values, gradients = self._team.leaders((values, gradients))
        failed: Any = ~np.isfinite(values).all(axis=1)
        if gradients is not None:
            failed |= ~np.isfinite(gradients).all(axis=(1, 2))
        if np.count_nonzero(failed):
            self.failure = f"an output or its derivative is not finite on level {self._level}"
            for array in (values, *fields.values(), *([] if gradients is None else [gradients])):
                array[failed] = 0
        return Evaluation(failed, values, fields, gradients)

    def _whole(self, name: str, mine: np.ndarray) -> np.ndarray:
        if name not in self._orders:
            return np.array(mine, float)
        return np.concatenate(self._team.everyone(mine), axis=1, dtype=float)[:, self._orders[name]]

    def _differences(self, x: np.ndarray, weigh: Weigh) -> Evaluation:
        """Chains stay exact with any slope that is a function of the state, even a zero."""
        if self.inputs > MOST_DIFFERENCES:
            raise ModelError(
                f"estimator.proposal: needs derivatives of {self._name!r}, but the model has no "
                f"adjoint for it, and its {self.inputs:,} inputs on level {self._level} are more "
                f'than the {MOST_DIFFERENCES} that finite differences take. Use "pcn".'
            )
        here, near = (
            self(x),
            self((x[:, None] + DIFFERENCE * np.eye(self.inputs)).reshape(-1, self.inputs)),
        )
        observed = here.values[:, self.observed]
        slopes = near.values[:, self.observed].reshape(len(x), self.inputs, -1) - observed[:, None]
        slopes[near.failed.reshape(len(x), -1) | here.failed[:, None]] = 0
        return here._replace(gradients=weigh(observed) @ slopes.swapaxes(1, 2) / DIFFERENCE)


def joined(parts: list[Evaluation]) -> Evaluation:
    if len(parts) == 1:
        return parts[0]
    failed, values, fields, gradients = zip(*parts, strict=True)
    return Evaluation(
        np.concatenate(failed),
        np.concatenate(values),
        {name: np.concatenate([each[name] for each in fields]) for name in fields[0]},
        None if gradients[0] is None else np.concatenate(gradients),
    )


def _checked(matrix: Any, coarse: int, fine: int, level: int) -> Any:
    from scipy import sparse

    matrix = sparse.csr_array(sparse.eye(coarse, fine) if matrix is None else matrix)
    fits = matrix.shape == (coarse, fine)
    if not (fits and abs(matrix @ matrix.T - sparse.eye(coarse)).max() <= 1e-9):
        raise ModelError(
            f"multilevel chains need the {coarse:,} inputs of level {level - 1} to be an "
            f"orthonormal linear map of the {fine:,} of level {level}, but the model's coarsening "
            "is not one"
        )
    return matrix
