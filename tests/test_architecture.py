import ast
import graphlib
import re

import pytest

from tests.support import ROOT

# A part may import only from the rows below its own.
LAYERS = [
    {"examples"},
    {"__init__", "__main__"},
    {"cli", "api"},
    {"study", "report"},
    {"runs"},
    {"methods"},
    {"models"},
    {"parallel", "store", "results"},
    {"estimators", "fields"},
    {"maps"},
    {"statistics", "points"},
    {"inference", "solvers", "validation"},
    {"meshes"},
    {"tables", "layout", "noise", "sections"},
    {"model", "machine"},
    {"errors"},
    {"spelling"},
]
FORBIDDEN = {("models", "estimators"), ("methods", "fields"), ("methods", "models")}


def imported_parts(path):
    for node in ast.walk(ast.parse(path.read_text())):
        if isinstance(node, ast.Import | ast.ImportFrom):
            assert not getattr(node, "level", 0), f"{path} has a relative import"
            home = f"{node.module}." if isinstance(node, ast.ImportFrom) else ""
            for alias in node.names:
                package, part, *_ = f"{home}{alias.name}.__init__".split(".")
                if package == "mlmc_hpc" and part != "__version__":
                    yield part


def test_imports_point_one_way():
    depth = {part: row for row, parts in enumerate(LAYERS) for part in parts}
    for path in (ROOT / "mlmc_hpc").rglob("*.py"):
        part = path.relative_to(ROOT).with_suffix("").parts[1]
        for other in set(imported_parts(path)) - {part}:
            assert depth[other] > depth[part], f"{path} imports {other}"
            assert (part, other) not in FORBIDDEN


def modules():
    for path in (ROOT / "mlmc_hpc").rglob("*.py"):
        yield ".".join(path.relative_to(ROOT).with_suffix("").parts).removesuffix(".__init__"), path


def imported_modules(path, known):
    """At run time, in functions too."""
    tree = ast.parse(path.read_text())
    for node in ast.walk(tree):
        if isinstance(node, ast.If) and ast.unparse(node.test) == "TYPE_CHECKING":
            node.body = []
    for node in ast.walk(tree):
        if isinstance(node, ast.ImportFrom):
            whole = (f"{node.module}.{alias.name}" for alias in node.names)
            yield from (name if name in known else node.module for name in whole)
        elif isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)


def test_no_modules_import_each_other_in_a_circle():
    known = dict(modules())
    graph = {
        name: set(imported_modules(path, known)) & known.keys() for name, path in known.items()
    }
    assert len(list(graphlib.TopologicalSorter(graph).static_order())) == len(known)


METHODS_AND_MODELS = re.compile(
    r"(?<![a-z])((ml)?(mc|qmc|mcmc)|mlda|monte.?carlo|ratio|markov|chains?|burn.?in|dili|pcn"
    r"|laplace|antithetic|darcy|odes?|um.?bridge|executable|predator)(?![a-z])"
)
# The product's own name, and Python's.
NOT_THOSE = re.compile(r"mlmc[_-]hpc|itertools\.chain|sys\.executable")


@pytest.mark.parametrize("part", ["parallel", "runs", "store", "report"])
def test_the_run_layer_names_no_method_and_no_kind_of_model(part):
    known = dict(modules())
    seams = {
        "mlmc_hpc.models.origin",
        "mlmc_hpc.methods",
        *(f"mlmc_hpc.methods.{name}" for name in ("base", "keys", "table")),
    }
    for path in (ROOT / "mlmc_hpc" / part).rglob("*.py"):
        imported = set(imported_modules(path, known)) - seams
        assert not [name for name in imported if re.match(r"mlmc_hpc\.(methods|models)\b", name)], (
            path
        )
        words = re.sub(r"(?<=[a-z])(?=[A-Z])", " ", path.read_text()).lower()
        assert not [each[0] for each in METHODS_AND_MODELS.findall(NOT_THOSE.sub("", words))], path
