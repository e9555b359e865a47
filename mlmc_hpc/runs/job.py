"""Everything that defines one run."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

from mlmc_hpc.machine import firedrake
from mlmc_hpc.maps.overlay import Overlay
from mlmc_hpc.methods.base import Problem, Resources
from mlmc_hpc.model import Model, Readiness
from mlmc_hpc.models.origin import Origin, origin_of
from mlmc_hpc.runs.settings import Settings


@dataclass(frozen=True)
class Job:
    model: Model
    settings: Settings
    output: Path | None = None
    # The command that reruns a sample, without --level and --index.
    sample_command: str = ""
    # Where the files that the study names are.
    directory: Path = Path()

    @cached_property
    def origin(self) -> Origin:
        return origin_of(self.model)

    @cached_property
    def overlay(self) -> Overlay | None:
        """Only for rank 0, once the model has started up."""
        return self.origin.overlay() if self.origin.overlay and self.model.meshes else None

    @property
    def identity(self) -> dict[str, Any]:
        """The model's share of the keys that decide what a sample is."""
        identity, nested = dict(self.origin.identity), self.origin.nested_inputs
        # The method implies the layout of the inputs, unless the model was built for another.
        if nested not in (None, self.settings.estimator.nests_inputs):
            identity["model.nested_inputs"] = nested
        return identity

    def start_up(self, sizes: Sequence[int], is_root: bool) -> Readiness:
        readiness = self.origin.start_up(sizes, is_root)
        firedrake.compile_in_turn()  # here, since a user's own code may have imported it
        return readiness

    def problem(
        self, resources: Resources, note: Callable[[str], None] = lambda text: None
    ) -> Problem:
        settings = self.settings
        return Problem(
            self.model,
            settings.estimator,
            resources,
            settings.seed,
            {name: each.statistic for name, each in settings.statistics.items()},
            settings.observations,
            settings.run.max_failures,
            self.directory,
            self.sample_command,
            model_may_change=self.output is not None and not self.origin.self_contained,
            require_outputs=settings.require_known_names,
            note=note,
            keep_samples=settings.run.keep_samples,
        )
