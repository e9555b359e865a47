import ast

from tests.support import ROOT

# A part may import only from the rows below its own.
LAYERS = [
    {"__init__", "__main__"},
    {"cli", "api"},
    {"study", "report"},
    {"runs"},
    {"parallel", "store", "models"},
    {"mcmc"},
    {"estimators", "fields"},
    {"readings", "points"},
    {"meshes", "solvers", "tables"},
    {"statistics", "noise"},
    {"model", "machine"},
    {"errors"},
]


def test_imports_point_one_way():
    depth = {part: row for row, parts in enumerate(LAYERS) for part in parts}
    for path in (ROOT / "mlmc_hpc").rglob("*.py"):
        part = path.relative_to(ROOT).with_suffix("").parts[1]
        for node in ast.walk(ast.parse(path.read_text())):
            if isinstance(node, ast.ImportFrom) and node.module.startswith("mlmc_hpc."):
                other = node.module.split(".")[1]
                assert other == part or depth[other] > depth[part], f"{path} imports {other}"
                assert (part, other) not in {
                    ("models", "estimators"),
                    ("models", "mcmc"),
                    ("mcmc", "fields"),
                }
