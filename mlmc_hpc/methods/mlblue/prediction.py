"""The gain that `check` predicts."""

from contextlib import suppress
from dataclasses import replace

import numpy as np

from mlmc_hpc.errors import InputError
from mlmc_hpc.layout import Layout
from mlmc_hpc.methods.mlblue.gain import MOST_QUANTITIES, gains
from mlmc_hpc.methods.mlblue.presentation import gain_line
from mlmc_hpc.methods.mlblue.regressions import Regressions
from mlmc_hpc.methods.mlblue.samples import Samples
from mlmc_hpc.methods.mlblue.work import LARGEST_VALUE
from mlmc_hpc.results.result import Result
from mlmc_hpc.statistics.terms import Term

WORTH_TELLING = 1.5  # to a user of another method


def with_gain(result: Result) -> Result:
    """A test of the levels, with the costs of pairs, and the gain if its samples tell one."""
    if result.method == "mlblue":
        costs = result.details["pair_costs"]
        return replace(result, levels=[replace(e, cost=costs[e.level]) for e in result.levels])
    with suppress(InputError):  # no samples were kept
        return replace(result, details={"gain": _gains_of_pairs(result)})
    return result


def gain_lines(result: Result) -> list[str]:
    found, top = result.details.get("gain"), result.levels[-1].level
    if not found:
        return []
    if result.method == "mlblue":
        return [gain_line(found, top)]
    if max(found.values()) < WORTH_TELLING:
        return []
    wider = 'That is with pairs alone. To test wider groups, check with method = "mlblue".'
    return [gain_line(found, top), wider]


def _gains_of_pairs(result: Result) -> dict[str, float]:
    """From the kept samples of MLMC, for each output's most variable component."""
    if result.levels[0].level:
        return {}
    outputs = result.samples(0).outputs
    columns = {
        name: int(np.argmax(result.levels[-1].fine_variance[name]))
        for name in sorted(outputs)[:MOST_QUANTITIES]
    }
    sums, costs = {}, {}
    for each in result.levels if columns else ():
        level, pair = each.level, Term.pair(each.level)
        members = [result.samples(level, coarse) for coarse in (False, True)[: len(pair.levels)]]
        count = len(members[0].index)
        values = np.array(
            [
                [m.outputs[name].reshape(count, -1)[:, at] for m in members]
                for name, at in columns.items()
            ]
        )
        if abs(values).max() >= LARGEST_VALUE:
            return {}
        samples = Samples.of(np.arange(count), values)
        if not (samples.sums and samples.are_enough):
            return {}
        sums[pair], costs[pair] = samples.sums, each.cost
        below = costs.get(Term.alone(level - 1), 0) if level else 0
        costs[Term.alone(level)] = max(each.cost - below, each.cost / 2)
    layout = Layout(dict.fromkeys(columns, ()))
    return gains(Regressions(sums), costs.__getitem__, layout) if sums else {}
