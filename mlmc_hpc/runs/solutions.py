"""The whole fields of a run, for Python and for ParaView."""

from pathlib import Path

from mlmc_hpc.errors import RunError
from mlmc_hpc.estimators.ledger import Ledger
from mlmc_hpc.runs.result import Solution
from mlmc_hpc.store import paraview


def solutions(ledger: Ledger) -> dict[str, Solution]:
    """Of a finished run. The statistics of a field share its mesh."""
    telescope = ledger.telescope
    tallies, fields = ledger.reader.view(ledger.sampled(), telescope)
    meshes = {name: fields[name].space(telescope.top) for name in ledger.reader.requests.solutions}
    return {
        name: Solution(*meshes[each.name], each.values(tallies, telescope))
        for name, each in fields.items()
    }


def write_solutions(ledger: Ledger, found: dict[str, Solution], run_file: Path) -> tuple[str, ...]:
    """One file for each field, with its statistics. Returns their paths."""
    paths = []
    for number, name in enumerate(ledger.reader.requests.solutions):
        path = run_file.with_name(f"{run_file.stem}{f'-{number + 1}' if number else ''}.vtu")
        if path == run_file:
            path = path.with_name(path.name + ".vtu")
        ours = {key: found[key].values for key, e in ledger.reader.fields.items() if e.name == name}
        try:
            paraview.write(path, found[name].points, found[name].cells, ours)
        except OSError as error:
            raise RunError(
                f"cannot write {path}: {error.strerror}. The samples are saved; mend the cause "
                "and run again."
            ) from None
        paths.append(str(path))
    return tuple(paths)
