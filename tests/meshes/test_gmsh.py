import math
from pathlib import Path

import numpy as np
import pytest

from mlmc_hpc.errors import InputError
from mlmc_hpc.meshes import gmsh
from mlmc_hpc.meshes.gmsh import read_gmsh

FILES = Path(__file__).parent / "files"
SQUARE = ["0 0 0", "1 0 0", "1 1 0", "0 1 0"]
HALVES = ["2 2 1 1 1 2 3", "2 2 1 1 1 3 4"]


@pytest.fixture(autouse=True)
def _silence(capfd, recwarn):
    yield
    assert capfd.readouterr() == ("", "")
    assert not recwarn.list


@pytest.fixture
def saved(tmp_path):
    def save(data):
        (tmp_path / "site.msh").write_bytes(data)
        return tmp_path / "site.msh"

    return save


def typed(nodes, elements):
    """Format 2.2. An element is its type, its number of tags, the tags, and its nodes."""
    lines = ["$MeshFormat", "2.2 0 8", "$EndMeshFormat"]
    for name, rows in (("Nodes", nodes), ("Elements", elements)):
        numbered = [f"{number} {row}" for number, row in enumerate(rows, 1) if row]
        lines += [f"${name}", str(len(numbered)), *numbered, f"$End{name}"]
    return "\n".join(lines).encode()


def measure(mesh, simplices):
    edges = mesh.points[simplices[:, 1:]] - mesh.points[simplices[:, :1]]
    return np.linalg.svd(edges, compute_uv=False).prod(axis=1).sum() / math.factorial(
        edges.shape[1]
    )


def assert_measures(mesh, total, regions, boundaries):
    assert measure(mesh, mesh.cells) == pytest.approx(total)
    found = {name: measure(mesh, mesh.cells[rows]) for name, rows in mesh.regions.items()}
    assert found == pytest.approx(regions)
    found = {name: measure(mesh, facets) for name, facets in mesh.boundaries.items()}
    assert found == pytest.approx(boundaries)
    assert np.array_equal(np.unique(mesh.cells), np.arange(len(mesh.points)))
    assert mesh.points.dtype == np.float64
    for numbers in (mesh.cells, *mesh.regions.values(), *mesh.boundaries.values()):
        assert numbers.dtype == np.int64


def assert_same(mesh, other):
    # ASCII files hold 16 digits, one fewer than a double needs.
    np.testing.assert_allclose(mesh.points, other.points, rtol=1e-15)
    np.testing.assert_equal(
        (mesh.cells, mesh.boundaries, mesh.regions), (other.cells, other.boundaries, other.regions)
    )


def refusal(path):
    with pytest.raises(InputError) as caught:
        read_gmsh(path)
    assert str(caught.value).startswith(f"model.mesh: {path} ")
    return str(caught.value)


def test_layers_in_map_coordinates():
    mesh = read_gmsh(FILES / "layers2d.msh")
    lengths = {"inlet": 100, "outlet": 100, "walls": 400, "contact": 100}
    assert_measures(mesh, 20000, {"sand": 8000, "clay": 12000}, lengths)
    assert mesh.dimension == 2
    contact = mesh.points[np.unique(mesh.boundaries["contact"])] - [500080, 4000000]
    assert not contact[:, 0].any()
    assert np.sort(contact[:, 1]) == pytest.approx(np.linspace(0, 100, 4), abs=1e-7)


def test_layers_in_three_dimensions():
    mesh = read_gmsh(FILES / "layers3d.msh")
    areas = {"inlet": 1, "outlet": 1, "walls": 8, "contact": 1}
    assert_measures(mesh, 2, {"sand": 0.8, "clay": 1.2}, areas)
    assert mesh.points[mesh.boundaries["contact"], 0] == pytest.approx(0.8)


@pytest.mark.parametrize(
    "form", ["41", "41-binary", "41-all", "41-all-binary", "22", "22-binary", "22-partitioned"]
)
def test_groups_may_overlap_lack_names_and_share_them(form):
    mesh = read_gmsh(FILES / f"groups-{form}.msh")
    lengths = {"Rivière d'été": 1, "all": 8, "3": 2}
    assert_measures(mesh, 3, {"all": 3, "grès fin": 2, "2": 1}, lengths)
    if "partitioned" not in form:
        assert_same(mesh, read_gmsh(FILES / "groups-41.msh"))


@pytest.mark.parametrize("form", ["41", "41-binary", "41-all", "22", "22-binary"])
def test_every_format_gives_the_same_cube(form):
    mesh = read_gmsh(FILES / f"cube-{form}.msh")
    assert_measures(mesh, 1, {"rock": 1, "2": 1}, {"bottom": 1, "skin": 6})
    assert_same(mesh, read_gmsh(FILES / "cube-41.msh"))


@pytest.mark.parametrize("form", ["41", "22"])
def test_groups_are_optional(form):
    assert_measures(read_gmsh(FILES / f"squares-{form}.msh"), 2, {}, {})


def test_tags_are_optional_and_numbers_may_have_gaps(saved):
    data = typed([None, *SQUARE], ["2 0 2 3 4", "2 0 2 4 5"])
    assert_measures(read_gmsh(saved(data)), 1, {}, {})


def test_thin_cells_are_not_flat(saved):
    nodes = ["500000 4e6 0", "501000 4e6 0", "501000 4000000.001 0", "500000 4000000.001 0"]
    assert_measures(read_gmsh(saved(typed(nodes, HALVES))), 1, {"1": 1}, {})


@pytest.mark.parametrize("form", ["41", "22"])
@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
@pytest.mark.parametrize("ending", ["\r\n", "\r", " \n"])
def test_files_from_editors(saved, form, encoding, ending):
    path = FILES / f"groups-{form}.msh"
    text = path.read_text("utf-8") + "$Comments\n$Nodes\n$EndComments\n\n"
    assert_same(read_gmsh(saved(text.replace("\n", ending).encode(encoding))), read_gmsh(path))


@pytest.mark.parametrize(
    ("name", "words"),
    [
        ("squares-quads.msh", "type quad"),
        ("cube-bricks.msh", "without Recombine"),
        ("squares-curved.msh", "ElementOrder = 1"),
        ("squares-outline.msh", "add a Physical Surface"),
        ("cube-hollow.msh", "add a Physical Volume"),
        ("squares-half.msh", '"outline", near (1.5, 0), that is no facet'),
        ("squares-unmerged.msh", "same place, near (1, "),
        ("squares-overlapping.msh", "2 pieces"),
        ("groups-22-all.msh", "SaveAll = 0"),
        ("groups-41-partitioned.msh", "has partitions"),
        ("squares-parametric.msh", "parametric coordinates"),
        ("squares-40.msh", "has format 4;"),
        ("squares.geo", "gmsh -2"),
        ("absent.msh", "not an existing file"),
        (".", "is a directory"),
    ],
)
def test_files_that_are_refused(name, words):
    assert words in refusal(FILES / name)


@pytest.mark.parametrize(
    ("nodes", "elements", "words"),
    [
        (["2 0 0"], ["2 2 1 1 1 2 5"], "flat cell"),
        ([], ["2 2 1 1 1 2 2"], "flat cell"),
        ([], ["4 2 1 1 1 2 3 4"], "flat cell"),
        (["nan 0 0"], ["2 2 1 1 2 3 5"], "not finite"),
        (["2 0 inf"], ["2 2 1 1 2 3 5"], "not finite"),
        (["2 0 0.001"], ["2 2 1 1 2 3 5"], "z = const"),
        (["2 0 0"], ["2 2 1 1 1 3 5"], "shared by 3 cells, near (0.5, 0.5)"),
        ([], ["1 2 7 1 2 4"], '"7", near (0.5, 0.5), that is no facet'),
        (["2 0 0", "1 1.0000000000001 0"], ["2 2 1 1 2 5 6"], "same place"),
        ([], ["6 2 1 1 1 2 3 4 1 2"], "type wedge"),
        ([None, "2 0 0"], ["2 2 1 1 2 3 5"], "nodes are missing"),
        ([], ["2 2 1 1 2 3 9"], "damaged"),
        (["2,5 0 0"], [], "damaged"),
    ],
)
def test_faulty_additions_to_a_square(saved, nodes, elements, words):
    assert words in refusal(saved(typed(SQUARE + nodes, HALVES + elements)))


@pytest.mark.parametrize("form", ["41", "41-binary", "22", "22-binary"])
def test_truncated_files(saved, form):
    data = (FILES / f"groups-{form}.msh").read_bytes()
    for length in range(12, len(data) - 1, 37):
        assert "truncated" in refusal(saved(data[:length]))


def test_files_that_are_empty_miscounted_doubled_or_in_a_code_page(saved):
    text = (FILES / "groups-41.msh").read_text("utf-8")
    assert "not a Gmsh mesh" in refusal(saved(b""))
    assert "no triangles" in refusal(saved(typed([], [])))
    assert "announces" in refusal(saved(typed(SQUARE, HALVES).replace(b"ts\n2\n", b"ts\n1\n")))
    assert "more than one mesh" in refusal(saved(2 * text.encode()))
    assert "UTF-8" in refusal(saved(text.encode("cp1252")))


def test_limits(saved, monkeypatch):
    data = typed(SQUARE, HALVES)
    assert "9,000,000 elements" in refusal(saved(data.replace(b"ts\n2\n", b"ts\n9000000\n")))
    monkeypatch.setattr(gmsh, "MOST_CELLS", 1)
    assert "2 cells, more than 1;" in refusal(saved(data))
    with saved(data).open("ab") as file:
        file.truncate(gmsh.LARGEST_FILE + 1)
    assert "larger than 256 MiB" in refusal(Path(file.name))
