"""The samplers of a study's [field], for a user's own model."""

from __future__ import annotations

from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from mlmc_hpc.errors import InputError
from mlmc_hpc.fields.base import Load, Sampler
from mlmc_hpc.machine import firedrake
from mlmc_hpc.parallel.world import World
from mlmc_hpc.study.darcy.ground import Ground
from mlmc_hpc.study.darcy.medium import Medium
from mlmc_hpc.study.keys.fields import FieldSection
from mlmc_hpc.study.keys.flow import DarcySection
from mlmc_hpc.study.validation import plain, validate

if TYPE_CHECKING:
    from mpi4py.MPI import Intracomm

_SLACK = 1e-6  # of a cell, for a mesh's rounding


class RandomField:
    """A field on the box from `lower` to `upper`, with `cells` along each axis on level 0.

    The other keywords are the keys of a study's [field]. Samples are values of k itself, which is
    lognormal by default. Every rank of the job must make it, since it may start PETSc.

    `nested` embeds all levels with one period, which couples multilevel chains exactly.
    """

    def __init__(
        self,
        lower: Sequence[float],
        upper: Sequence[float],
        cells: int | Sequence[int],
        refinement: int = 2,
        *,
        nested: bool = False,
        **keys: Any,
    ) -> None:
        box = plain({"lower": lower, "upper": upper, "cells": cells, "refinement": refinement})
        self._ground = Ground(validate(DarcySection, {"kind": "darcy", **box}), Path())
        self._medium = Medium(
            "field",
            validate(FieldSection, plain(keys)),
            self._ground,
            logarithm=False,
            nested=nested,
        )
        self.resolved_level = self._medium.resolved_level
        if self._medium.sampler == "spde" and firedrake.is_installed():
            firedrake.load()

    def build(
        self, level: int, points: Sequence[np.ndarray], comm: Intracomm | None = None
    ) -> Sampler:
        """Collective. `points` has this rank's (n, d) on the level, and on the one below."""
        shared = comm is not None and comm.size > 1
        arrays = World(comm).everywhere(lambda: self._checked(level, points))
        if shared and self._medium.sampler == "spde" and not firedrake.is_installed():
            raise InputError(
                'sampler: "spde" on several ranks needs Firedrake\'s PETSc: make firedrake'
            )
        return self._medium.field.build(level, arrays, comm)

    def _memory(self, load: Load) -> float:
        return self._medium.field.memory(load)

    def _checked(self, level: int, points: Sequence[np.ndarray]) -> list[np.ndarray]:
        domain, d = self._ground.domain, self._ground.dimension
        arrays = [np.asarray(each, float) for each in points]
        if not 1 <= len(arrays) <= min(level + 1, 2):
            raise InputError("points: give a list of one array, or of two from level 1 on")
        arrays = [each.reshape(-1, d) if d == 1 or not each.size else each for each in arrays]
        slack = _SLACK * domain.spacing
        for each in arrays:
            if each.shape[1:] != (d,):
                raise InputError(f"points: have the shape {each.shape}, not (n, {d})")
            if not ((domain.lower - slack <= each) & (each <= domain.upper + slack)).all():
                raise InputError(f"points: some lie outside the field, which {self._ground.span}")
        return arrays
