"""The names under which a run file holds chains. docs/run-file.md explains them."""

from typing import Any

from mlmc_hpc.methods.mcmc.laplace import Mode
from mlmc_hpc.methods.mcmc.state import LevelChain, State
from mlmc_hpc.methods.mcmc.subspace import Subspace
from mlmc_hpc.methods.mcmc.term_chains import TermChains
from mlmc_hpc.methods.mcmc.trace import Trace
from mlmc_hpc.store.trees import TERM, Format, Tree


class _LevelFormat(Format):
    """Older files have no lanes."""

    def value(self, tree: Tree) -> Any:
        return super().value({"lanes": None} | tree)


class _ChainsFormat(Format):
    """Some files of format 3 repeat the trace's `watched` here."""

    def value(self, tree: Tree) -> Any:
        return super().value({name: item for name, item in tree.items() if name != "watched"})


STATE = Format(State, "x values fields misfit gradient coarse")
STATE.nested["coarse"] = STATE
_SUBSPACE = Format(Subspace, "basis local variances mean pull")
_LEVEL = _LevelFormat(
    LevelChain,
    "level step_size state steps subsampling subspace error subchain lanes",
    nested={"state": STATE, "subspace": _SUBSPACE, "lanes": STATE},
    added="subchain",  # in format 3
)
_TRACE = Format(
    Trace,
    "centre sums draws steps width stride watched totals estimates",
    added="watched totals estimates",  # in format 3
)
CHAINS = _ChainsFormat(
    TermChains,
    "term rungs purpose stage stages burn_in burnt_in time trace counts errors failure mode "
    "restarts finer_errors log_weights",
    nested={
        "term": TERM,
        "rungs": _LEVEL,
        "trace": _TRACE,
        "mode": Format(Mode, "x values gaussian log_evidence settled", {"gaussian": _SUBSPACE}),
    },
    fields={"rungs": "levels", "purpose": "phase"},
    added="log_weights",  # in format 3
)
