"""The groups and the gain, in the closing table and in the report."""

from collections.abc import Iterator, Mapping
from typing import Any

from mlmc_hpc.results.presentation import Choose, Presentation, Row, Section
from mlmc_hpc.results.text import Table, number, printable


def gain_line(gains: Mapping[str, float], top: int) -> str:
    factors = ", ".join(f"{gain:.3g} for {printable(name)}" for name, gain in gains.items())
    return (
        f'On levels 0 to {top} at a tight tolerance, "mlblue" beats MLMC by a factor of {factors}.'
    )


class GroupPresentation(Presentation):
    def tables(self) -> Iterator[Table]:
        if rows := self.sheets()["groups"]:
            header = ["group of levels", "samples", "share of cost", "of variance", "weights"]
            yield header, [*map(_cells, rows)]

    def lines(self) -> Iterator[str]:
        details = self.result.details
        if not details:
            return
        yield f"Weights and shares of the variance are for {printable(details['component'])}."
        if unlinked := [level for level, kind in details["links"].items() if kind == "none"]:
            yield (
                f"On level {', '.join(unlinked)}, the partner's inputs are not known, so its "
                "samples go no further down than the partner."
            )
        if details.get("gain"):
            yield gain_line(details["gain"], len(details["pair_costs"]) - 1)

    def sheets(self) -> dict[str, list[Row]]:
        groups = self.result.details.get("groups", [])
        work = sum(each["samples"] * each["cost"] for each in groups)
        rows = [
            each
            | {key: " ".join(map(str, each[key])) for key in ("levels", "weights")}
            | {"cost_share": each["samples"] * each["cost"] / work}
            for each in groups
        ]
        return {"groups": rows}

    def sections(self, study: Mapping[str, Any], choose: Choose) -> Iterator[Section]:
        from mlmc_hpc.methods.mlblue.figures import groups_and_shares

        for table in self.tables():
            meaning = (
                "The estimate is the sum, over the groups and their levels, of weight times mean. "
                "The finest level's weights add up to 1, and any other level's to 0."
            )
            plot = groups_and_shares(self.result.details["groups"])
            yield Section("Groups", [plot], [meaning, *self.lines()], table, "groups")


def _cells(row: Row) -> list[str]:
    return [
        row["levels"],
        f"{row['samples']:,}",
        *(f"{row[key]:.1%}" for key in ("cost_share", "variance_share")),
        " ".join(number(float(each)) for each in row["weights"].split()),
    ]
