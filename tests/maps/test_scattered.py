import numpy as np
import pytest

from mlmc_hpc.errors import InputError
from mlmc_hpc.models.random_fields.geometry import Geometry
from tests.maps.files import CORNER, SIZE, plane, read, rectangle, scatter, write_table

CORNERS = CORNER + SIZE * np.array([[0, 0], [1, 0], [1, 1], [0, 1]])


@pytest.mark.parametrize("count", [50, 1100])
def test_a_plane_is_reproduced_whatever_the_order_of_the_rows(tmp_path, count):
    points, x = np.vstack([CORNERS, scatter(count), CORNERS[:1]]), scatter(500, 1)
    heads = [
        read(rectangle(tmp_path), write_table(tmp_path / "a.csv", each, plane(each)))
        for each in (points, points[::-1])
    ]
    assert heads[0](x) == pytest.approx(plane(x), abs=1e-9)
    assert (heads[0].lowest, heads[0].highest, heads[0].notes) == (18, 40, ())
    assert heads[0].digest == heads[1].digest


def test_outside_the_hull_it_is_as_at_the_nearest_point_of_that(tmp_path):
    axes = np.linspace(CORNER + 100, CORNER + SIZE - 100, 7).T
    points, x = np.dstack(np.meshgrid(*axes)).reshape(-1, 2), scatter(5000)
    keys = write_table(tmp_path / "a.csv", points, plane(points))
    nearest = x.clip(points.min(axis=0), points.max(axis=0))
    assert read(rectangle(tmp_path), keys)(x) == pytest.approx(plane(nearest), abs=1e-9)
    closest = points[np.linalg.norm(x[:, None] - points, axis=2).argmin(axis=1)]
    steps = read(rectangle(tmp_path), keys | {"interpolation": "nearest"})
    assert (steps(x) == plane(closest)).all()


@pytest.mark.parametrize("offset", [0, 3])
def test_points_in_a_row_are_joined_in_their_order(tmp_path, offset):
    points = CORNER + np.array([[0, 300], [1000, 300], [500, 300 + offset]])
    head = read(rectangle(tmp_path), write_table(tmp_path / "a.csv", points, [10, 10, 20]))
    x = CORNER + np.array([[500, 290], [250, 310], [750, 0]])
    assert head(x) == pytest.approx([20, 15, 15])


def test_gauges_are_joined_along_their_river(tmp_path):
    river = CORNER + np.array([[0, 100], [900, 100], [900, 200], [100, 200], [100, 500]])
    gauges = CORNER + np.array([[100, 400], [100, 103], [900, 200]])  # 2000, 100 and 1000 along it
    keys = write_table(tmp_path / "a.csv", gauges, [5, 19, 10])
    x = CORNER + np.array([[0, 100], [500, 100], [900, 150], [500, 200], [100, 500]])
    stage = read(rectangle(tmp_path), keys, points=river)
    assert stage(x) == pytest.approx([19, 15, 10.5, 8, 5])


def test_heads_are_joined_around_the_outline(tmp_path):
    geometry = rectangle(tmp_path)
    keys = write_table(tmp_path / "a.csv", CORNERS[::2], [0, 16])
    head = read(geometry, keys, geometry.facets("", ["all"]))
    assert head(CORNERS) == pytest.approx([0, 10, 16, 6], abs=1e-6)


def test_one_dimension_takes_one_coordinate(tmp_path):
    line = Geometry(((0.0,), (1.0,)), directory=tmp_path)
    keys = write_table(tmp_path / "a.csv", np.array([[0.1], [0.9], [0.5]]), [1, 2, 5])
    assert read(line, keys)(np.array([[0], [0.3], [0.7]])) == pytest.approx([1, 3, 3.5])
    with pytest.raises(InputError, match="must be a table in one dimension"):
        read(line, {"map": "a.tif"})
    with pytest.raises(InputError, match=r"head.coordinates: .*two horizontal axes"):
        read(rectangle(tmp_path), keys)


def test_duplicates_and_gaps_are_refused_unless_allowed(tmp_path):
    points = np.vstack([CORNERS, CORNERS[:2]])
    keys = write_table(tmp_path / "a.csv", points, [1, 2, 3, 4, 2, -9999])
    with pytest.raises(InputError, match=r"head.missing: .*row 7"):
        read(rectangle(tmp_path), keys)
    with pytest.raises(InputError, match=r"head.duplicates: .*rows 2, 6 give different values"):
        read(rectangle(tmp_path), keys | {"missing": "skip"})
    head = read(rectangle(tmp_path), keys | {"missing": "skip", "duplicates": "average"})
    assert head(CORNERS) == pytest.approx([1.5, 2, 3, 4])
    assert len(head.notes) == 2


def test_points_far_from_the_domain_are_refused_or_doubted(tmp_path):
    geometry, path = rectangle(tmp_path), tmp_path / "a.csv"
    with pytest.raises(InputError, match=r"head.coordinates: .*misses the domain"):
        read(geometry, write_table(path, CORNERS[:, ::-1], [1, 2, 3, 4]))
    for count in (1, 4):
        huddle = CORNER + (CORNERS[:count] - CORNER) / 100
        (note,) = read(geometry, write_table(path, huddle, np.ones(count))).notes
        assert note.startswith("head: a.csv: is needed at [501000, 5700600], which is 1.1")
    around = CORNER + (CORNERS - CORNER - SIZE / 2) * 100
    assert read(geometry, write_table(path, around, plane(around))).notes == ()
