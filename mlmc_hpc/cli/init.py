"""`mlmc-hpc init`. An example is a directory with NAME.toml, whose first line describes it."""

import argparse
import json
import os
from pathlib import Path

from mlmc_hpc.cli.output import show_files
from mlmc_hpc.errors import InputError, suggestion

EXAMPLES = Path(__file__).parent.parent / "examples"


def main(options: argparse.Namespace) -> int:
    known = {
        study.stem: study.read_text("utf-8").partition("\n")[0].removeprefix("# ")
        for study in sorted(EXAMPLES.glob("*/*.toml"))
    }
    if options.example is None:
        width = max(map(len, known))
        lines = [f"{name:{width}}  {purpose}" for name, purpose in known.items()]
        text = "\n".join([*lines, "", "To write one into this directory: mlmc-hpc init EXAMPLE"])
        print(json.dumps({"examples": known}) if options.json else text)
        return 0
    if (name := options.example.removesuffix(".toml")) not in known:
        hint = suggestion(name, known) or f"there are {', '.join(known)}"
        raise InputError(f"there is no example {options.example!r}; {hint}")
    sources = sorted(path for path in (EXAMPLES / name).iterdir() if path.is_file())
    show_files(_copy(sources), options.json)
    return 0


def _copy(sources: list[Path]) -> list[Path]:
    """All of them, or none."""
    if taken := [each.name for each in sources if os.path.lexists(each.name)]:
        raise InputError(
            f"this directory already has {' and '.join(taken)}, so nothing was written: "
            "use another directory, or move what is there"
        )
    written: list[Path] = []
    try:
        for source in sources:
            with open(source.name, "xb") as stream:
                written.append(Path(source.name))
                stream.write(source.read_bytes())
    except OSError as error:
        for path in written:
            path.unlink()
        raise InputError(f"cannot write {source.name} here: {error.strerror}") from None
    return written
