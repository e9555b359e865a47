"""Maps as GeoTIFF, xarray and ParaView files and as figures, each read back."""

import json
import os

import meshio
import numpy as np
import pytest
import rasterio
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.spatial import Delaunay

import mlmc_hpc as mh
from mlmc_hpc.cli import main
from mlmc_hpc.maps.collection import Map, Maps
from mlmc_hpc.maps.overlay import Overlay
from mlmc_hpc.maps.section import section
from mlmc_hpc.meshes.mesh import box
from mlmc_hpc.models.origin import declare

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")

CORNER, ODD = np.array([605000, 3572000]), "../$\\frac{$<b>"
OVERLAY = Overlay(
    crs="EPSG:32613",
    length_unit="m",
    units={"head": "m"},
    wells={ODD: CORNER + 500, "dataset": CORNER + 900},
    boundaries={"west": [[CORNER, CORNER + np.array([0, 2000])]]},
    rivers={"_creek": [[CORNER + 100, CORNER + 1900]]},
    releases=[CORNER + 700],
    pathlines=[CORNER + np.array([[700, 700], [600, 650], [500, 500]])],
    probabilities={"capture"},
)
STATISTICS = {
    "spread": {"kind": "variance", "of": "head"},
    ODD: {"kind": "quantile", "of": "head", "probability": [0.1, 0.9]},
    "low": {"kind": "exceedance", "of": "head", "threshold": 902, "below": True},
}


def outline(level):
    """An L of 4 km by 2 km, whose north-east quarter is missing. Each cell has its own corners."""
    mesh = box(CORNER, CORNER + np.array([4000, 2000]), [4 << level, 2 << level])
    corners = mesh.points[mesh.cells]
    corners = corners[~(corners.mean(axis=1) > CORNER + np.array([2000, 1000])).all(axis=1)]
    return corners.reshape(-1, 2), np.arange(3 * len(corners)).reshape(-1, 3)


def plane(x, y):
    return 900 + (x - CORNER[0]) / 1000 + (y - CORNER[1]) / 400


def simulate(level, xi):
    points, cells = outline(level)
    east = np.repeat(points[cells, 0].mean(axis=1), 3) - CORNER[0]
    return {
        "head": plane(*points.T) + xi,
        "capture": 1.0 * (east < 1500 + 600 * xi * (-1) ** level),
    }


def site_model():
    meshes = {"head": outline, "capture": outline}
    return mh.FunctionModel(simulate, 1, vectorized=True, meshes=meshes)


@pytest.fixture(autouse=True)
def empty_directory(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("sys.argv", ["mlmc-hpc"])
    monkeypatch.setattr("os.environ", dict(os.environ))


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    path, calls = tmp_path_factory.mktemp("run") / "run.h5", []
    model = declare(site_model(), overlay=lambda: calls.append(1) or OVERLAY)
    result = mh.estimate(model, samples=[300, 10], statistics=STATISTICS, output=path)
    assert calls == [1]
    return path, result


def read(path):
    """The file's own facts, its image, and the coordinates that it gives its pixels."""
    with rasterio.open(path) as file:
        rows, columns = np.indices(file.shape)
        x, y = np.reshape(file.xy(rows.ravel(), columns.ravel()), (2, *file.shape))
        facts = file.crs, tuple(file.bounds), file.units[0], file.descriptions[0]
        return facts, file.read(1, masked=True), x, y


def test_geotiffs_have_the_values_in_their_places(run, tmp_path, capsys):
    path, result = run
    assert main(["maps", str(path), "--output", "out", "--resolution", "50", "--json"]) == 0
    files = json.loads(capsys.readouterr().out)["files"]
    assert sorted(files) == sorted(f"out/{each.name}" for each in tmp_path.glob("out/*"))
    assert len(files) == 14
    facts, head, x, y = read("out/head.tif")
    bounds = (605000, 3572000, 609000, 3574000)
    assert facts == (rasterio.CRS.from_epsg(32613), bounds, "m", "mean of head")
    np.testing.assert_array_equal(head.mask, (x > 607000) & (y > 3573000))
    shift = result.solutions["head"].values[0] - plane(*result.solutions["head"].points[0])
    assert abs(head - plane(x, y) - shift).max() < 1e-9
    (*_, unit, _), deviation, _, _ = read("out/head_std_dev.tif")
    assert (unit, read("out/spread.tif")[0][2]) == ("m", "m²")
    assert abs(deviation - 1).max() < 4 * read("out/head_std_dev_std_error.tif")[1].min() < 0.3
    assert abs(read("out/frac-b-_0.9.tif")[1] - plane(x, y) - 1.2816).max() < 0.4
    assert read("out/low.tif")[0][3] == "probability that head is below 902 m"


def test_xarray_and_paraview_have_the_same_maps(run):
    path, result = run
    maps = mh.load(path).maps()
    data = maps.to_xarray(resolution=50, crs="EPSG:25832")
    maps.to_geotiff("out", resolution=50)
    _, image, x, y = read("out/low.tif")
    np.testing.assert_array_equal(data["low"], image.filled(np.nan))
    np.testing.assert_array_equal(np.meshgrid(data.x, data.y), [x, y])
    assert rasterio.CRS.from_wkt(data.spatial_ref.crs_wkt).to_epsg() == 25832
    assert (data.head_std_dev.units, data.x.units) == ("m", "m")
    assert main(["maps", str(path), "--format", "vtu", "--output", "out"]) == 0
    written = meshio.read("out/head.vtu").point_data | meshio.read("out/capture.vtu").point_data
    assert written.keys() == data.keys() == result.maps().keys()
    own = meshio.read(result.files[0]).point_data
    for each in (written, own):
        np.testing.assert_array_equal(each[f"{ODD}_0.9"], result.solutions[ODD].values[:, 1])


def test_the_mean_of_an_indicator_is_a_probability(run):
    plain = mh.estimate(site_model(), samples=[300, 10]).solutions["capture"].values
    assert plain.min() < 0 or plain.max() > 1
    for result in (run[1], mh.load(run[0])):
        np.testing.assert_array_equal(result.solutions["capture"].values, np.clip(plain, 0, 1))


def test_a_figure_shows_the_site_from_the_run_file_alone(run):
    figures = mh.figures(mh.load(run[0]), ["capture", "spread"])
    assert {"field-spread", "field-head_std_dev"} <= figures.keys()
    figure = figures["field-capture"]
    figure.savefig("capture.png", dpi=40)
    axes = figure.axes[0]
    assert axes.images[0].get_clim() == (0, 1)
    assert {"50%", "95%", "dataset"} <= {each.get_text() for each in axes.texts}
    assert "606000" in [each.get_text() for each in axes.get_xticklabels()]
    assert axes.get_xlabel() == "x (m), in EPSG:32613"
    shown = dict(zip(*axes.get_legend_handles_labels()[::-1], strict=True))
    assert shown.keys() == {"pathlines", "boundary: west", "river: _creek", "release", "wells"}
    np.testing.assert_array_equal(shown["wells"].get_xydata(), [CORNER + 500, CORNER + 900])
    np.testing.assert_array_equal(shown["pathlines"].get_segments(), OVERLAY.pathlines)


@settings(max_examples=15, derandomize=True, deadline=None)
@given(st.integers(0, 2**32))
def test_a_field_that_jumps_has_the_value_of_the_cell_that_scipy_finds(seed):
    mesh = Delaunay(np.random.default_rng(seed).uniform(0, 900, (30, 2)))
    corners = CORNER + mesh.points[mesh.simplices]
    numbers = np.arange(3 * len(corners))
    cellwise = Map(corners.reshape(-1, 2), numbers.reshape(-1, 3), numbers // 3 * 1.0, "x", "")
    image = Maps({"x": cellwise}).to_xarray(resolution=13)["x_"]
    found = mesh.find_simplex(np.stack(np.meshgrid(image.x, image.y), axis=2) - CORNER)
    np.testing.assert_allclose(image, np.where(found < 0, np.nan, found), atol=1e-9)


@pytest.mark.parametrize("position", [0, 0.37, 0.5, 1])
def test_a_section_covers_the_plane_once_and_keeps_a_linear_function(position):
    mesh = box([0.0, 0.0, 0.0], [2.0, 1.0, 3.0], [2, 2, 3])
    cut = section(mesh.points, mesh.cells, 1, position)
    exact = cut.corners @ [1, 100] + 10 * position
    np.testing.assert_allclose(cut(mesh.points @ [1, 10, 100]), exact)
    areas = abs(np.linalg.det(cut.corners[:, 1:] - cut.corners[:, :1])) / 2
    assert areas.sum() == pytest.approx(6)


def test_three_dimensions_give_the_section_at_a_height():
    mesh = box([*CORNER, -30.0], [*(CORNER + 600), 0.0], [2, 2, 3])
    values = plane(*mesh.points.T[:2]) + mesh.points[:, 2]
    meshes = {"u": lambda level: (mesh.points, mesh.cells)}
    model = mh.FunctionModel(lambda level, xi: {"u": values}, 1, meshes=meshes, levels=1)
    result = mh.estimate(model, samples=[2])
    for height, z in ((None, -15), (-10, -10), (0, 0), (-30, -30), (-3.3, -3.3)):
        data = result.maps().to_xarray(height=height, resolution=50)
        assert data.z == z
        np.testing.assert_allclose(data.u, (plane(data.x, data.y) + z).T, rtol=1e-12)
    image = mh.figures(result, height=-4)["field-u"].axes[0].images[0].get_array()
    assert image.mean() == pytest.approx(plane(*CORNER + 300) - 4)
    with pytest.raises(mh.InputError, match="height: is 5, but should be from -30 to 0"):
        result.maps().to_xarray(height=5)


@pytest.mark.long
def test_a_realisation_is_the_runs_sample_from_python_and_from_the_command(box):
    box.command("init", "site").expect(0)
    keys = {"quantities.head.kind": "pressure_field", "quantities.at.kind": "pressure"}
    keys |= {"quantities.at.at": [613150, 3582250], "model.cells": [8, 10]}
    sets = [f"{key}={json.dumps(value)}" for key, value in keys.items()]
    options = ["--output", "one.tif", "--crs", "EPSG:32613", "--resolution", 100, "--json"]
    sample = ["sample", "site.toml", "--level", 1, "--index", 3, *options, "--set", *sets]
    outputs = box.command(*sample).expect(0).json
    for name, member in (("one-coarse.tif", "coarse"), ("one.tif", "fine")):
        (crs, *_), image, x, y = read(box.directory / name)
        assert crs.to_epsg() == 32613
        assert image[(x == 613150) & (y == 3582250)][0] == pytest.approx(outputs[member]["at"])
    model = mh.Study(box.directory / "site.toml").with_keys(keys).model
    data = mh.realisation(model, 1, 3, seed=1).to_xarray(resolution=100)
    np.testing.assert_allclose(data["head"], image, atol=1e-5)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["--crs", "EPSG:1"], "crs: is 'EPSG:1', which is not a known"),
        (["--crs", "[1]"], "not a known coordinate reference system"),
        (["--resolution", "0.001"], "resolution: is 0.001, but should be from 0.569"),
        (["--resolution", "nan"], "resolution: is nan"),
        (["--height", "3"], "height: is only for whole fields in three dimensions"),
        (["--format", "vtu", "--crs", "EPSG:32613"], "--crs: is only for GeoTIFF"),
    ],
)
def test_bad_options_write_nothing(run, arguments, message, tmp_path, capsys):
    assert main(["maps", str(run[0]), "--output", "out", *arguments]) == 2
    assert message in capsys.readouterr().err
    assert not list(tmp_path.iterdir())


def test_only_our_own_rasters_are_replaced(run, tmp_path):
    maps = run[1].maps()
    assert maps.to_geotiff(".", resolution=500) == maps.to_geotiff(".", resolution=250)
    assert read("head.tif")[1].shape == (8, 16)
    with rasterio.open("low.tif", "w", "GTiff", 2, 2, 1, dtype="uint8"):
        pass
    with pytest.raises(mh.InputError, match=r"low\.tif: it exists, and mlmc-hpc did not write it"):
        maps.to_geotiff(".", resolution=500)
    assert read("head.tif")[1].shape == (8, 16)


def test_what_is_missing_is_named(run, monkeypatch):
    plain = mh.FunctionModel(lambda level, xi: {"q": xi[0]}, 1)
    for make in (mh.estimate(plain, samples=[4]).maps, lambda: mh.realisation(plain, 0)):
        with pytest.raises(mh.InputError, match="has no whole fields"):
            make()
    monkeypatch.setattr("mlmc_hpc.maps.collection.find_spec", lambda name: None)
    with pytest.raises(mh.InputError, match=r"rasterio is not installed: .*\[maps\]"):
        run[1].maps().to_geotiff("out")
