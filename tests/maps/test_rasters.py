import sys

import numpy as np
import pytest
import rasterio
from hypothesis import given, settings
from hypothesis import strategies as st
from rasterio.transform import Affine
from scipy.interpolate import RegularGridInterpolator

from mlmc_hpc.errors import InputError
from mlmc_hpc.maps.footprint import Footprint
from mlmc_hpc.maps.raster import Raster
from mlmc_hpc.models.random_fields.geometry import Geometry
from mlmc_hpc.validation import validate
from tests.maps.files import (
    CORNER,
    NORTH_UP,
    SIZE,
    Keys,
    centres,
    plane,
    read,
    rectangle,
    scatter,
    triangle,
    write_ascii,
    write_tiff,
)

SOUTH_UP = Affine(20, 0, CORNER[0] - 100, 0, 20, CORNER[1] - 100)
TURNED = Affine(32, -24, CORNER[0] + 20, 24, 32, CORNER[1] - 1060)


@pytest.mark.parametrize("transform", [NORTH_UP, SOUTH_UP, TURNED])
def test_a_plane_is_reproduced_with_its_bounds(tmp_path, transform):
    keys = write_tiff(tmp_path / "a b#?!.tif", plane(centres(transform)), transform)
    geometry, x = rectangle(tmp_path, [50.0]), scatter(600).reshape(20, 30, 2)
    head = read(geometry, keys | {"factor": -2})
    assert head(np.dstack([x, x[..., 0]])) == pytest.approx(-2 * plane(x), abs=1e-8)
    assert (head.lowest, head.highest) == pytest.approx((-80, -36))
    assert (head.crs, geometry.maps, head.linear) == ("EPSG:32632", {"head": head}, None)


@pytest.mark.parametrize("interpolation", ["linear", "nearest"])
def test_interpolation_is_scipys(tmp_path, interpolation):
    values, x = np.random.default_rng(1).random((40, 60)), scatter(20_000)
    keys = write_ascii(tmp_path / "a.asc", values) | {"interpolation": interpolation}
    axes = centres()[0, :, 0], centres()[::-1, 0, 1]
    exact = RegularGridInterpolator(axes, values[::-1].T, interpolation)(x)
    assert read(rectangle(tmp_path), keys)(x) == pytest.approx(exact, abs=1e-9)


@settings(max_examples=40, deadline=None, derandomize=True)
@given(st.lists(st.integers(-2, 26), min_size=6, max_size=6), st.integers(0, 99))
def test_bounds_are_the_extremes_on_any_triangle(quarters, seed):
    corners = np.reshape(quarters, (3, 2)) / 4
    raster = Raster(np.random.default_rng(seed).random((7, 7)), np.zeros(2), np.eye(2))
    a, b = np.triu_indices(241)
    values = raster(np.column_stack([a, b - a, 240 - b]) / 240 @ corners)
    lowest, highest = raster.bounds(Footprint(corners[None]))
    assert -1e-9 < values.min() - lowest < 0.04
    assert -1e-9 < highest - values.max() < 0.04


def test_the_digest_is_of_the_numbers_and_places(tmp_path):
    values, geometry = plane(centres()), rectangle(tmp_path)
    values[0, 0] = values[4, 4] = np.nan
    first = write_tiff(tmp_path / "a.tif", values)
    (tmp_path / "b.prj").write_text(rasterio.CRS.from_epsg(32632).to_wkt(version="WKT1_ESRI"))
    same = read(geometry, write_ascii(tmp_path / "b.asc", values))
    assert (same.digest, same.crs) == (read(geometry, first).digest, "EPSG:32632")
    moved = Affine(*NORTH_UP[:2], NORTH_UP.c + 1, *NORTH_UP[3:6])
    others = [
        write_tiff(tmp_path / "c.tif", values + np.eye(40, 60) * 1e-9),
        write_tiff(tmp_path / "d.tif", values, moved),
        first | {"factor": 2},
        first | {"interpolation": "nearest"},
    ]
    assert len({same.digest, *(read(geometry, each).digest for each in others)}) == 5


def test_packed_numbers_are_unpacked_and_a_band_is_chosen(tmp_path):
    packed = np.stack([np.zeros((40, 60)), (plane(centres()) - 30) * 100]).round().astype("int16")
    keys = write_tiff(tmp_path / "a.tif", packed)
    with rasterio.open(tmp_path / "a.tif", "r+") as dataset:
        dataset.scales, dataset.offsets = (1, 0.01), (0, 30)
    geometry, x = rectangle(tmp_path), scatter(50)
    assert read(geometry, keys | {"band": 2})(x) == pytest.approx(plane(x))
    for band, words in [({}, "has 2 bands"), ({"band": 3}, "has no band 3")]:
        with pytest.raises(InputError, match=f"head.band: .*{words}"):
            read(geometry, keys | band)


def clipped_to_the_triangle():
    x, y = np.moveaxis((centres() - CORNER) / SIZE, -1, 0)
    return np.where((y > 0) & (y <= x + 1e-9) & (x < 1), plane(centres()), np.nan)


def test_a_raster_clipped_to_the_domain_serves_up_to_its_boundary(tmp_path):
    keys, geometry = write_tiff(tmp_path / "a.tif", clipped_to_the_triangle()), triangle(tmp_path)
    x = np.vstack([scatter(2000), CORNER + np.linspace(0, 1, 99)[:, None] * SIZE])
    x = x[geometry.contains(x)]
    assert read(geometry, keys)(x) == pytest.approx(plane(x), abs=0.6)  # the change over a cell
    with pytest.raises(InputError, match=r"no data where it is needed, in 7\d\d cells"):
        read(rectangle(tmp_path), keys)


def test_a_map_needs_data_only_on_its_part(tmp_path):
    keys, whole = write_tiff(tmp_path / "a.tif", clipped_to_the_triangle()), rectangle(tmp_path)
    x, y = ((whole.hierarchy.corners.mean(axis=1) - CORNER) / SIZE).T
    east = tuple(map(tuple, CORNER + np.array([[500, -50], [2000, 900]])))
    for geometry, part, bounds in [
        (whole, {"facets": whole.facets("", ["south"])}, (30, 40)),
        (whole, {"cells": y < x}, (28, 40)),
        (whole, {"points": CORNER + np.array([[500, 100], [900, 100], [900, 300]])}, (33, 37)),
        (whole, {"points": CORNER + np.array([[500, 100]])}, (33, 33)),
        (triangle(tmp_path), {"cells": east}, (28, 40)),
    ]:
        head = read(geometry, keys, **part)
        assert (head.lowest, head.highest) == pytest.approx(bounds, abs=0.6)
    for part in [{"facets": whole.facets("", ["west"])}, {"cells": y > x}, {"cells": east}]:
        with pytest.raises(InputError, match="no data where it is needed"):
            read(whole, keys, **part)


@pytest.mark.parametrize(
    ("mark", "declared"), [(0, 0), (np.nan, None), (-9999, None), (-3.4e38, None), (np.inf, None)]
)
def test_one_cell_without_data_is_found(tmp_path, mark, declared):
    values = plane(centres()).astype("float32")
    values[30, 40] = mark
    keys = write_tiff(tmp_path / "a.tif", values, nodata=declared)
    for geometry in (triangle(tmp_path), rectangle(tmp_path, [9.0])):
        with pytest.raises(InputError, match=r"head.map: .*the cell around \[500710, 5700090\]"):
            read(geometry, keys)


@pytest.mark.parametrize(
    ("transform", "crs", "words"),
    [
        (Affine(20, 0, 0, 0, -20, 5000), None, "misses the domain"),
        (Affine(20, 0, CORNER[0] + 15, 0, -20, CORNER[1] + 700), None, "covers too little"),
        (Affine(0.01, 0, 9, 0, -0.01, 52), "EPSG:4326", "is in degrees"),
        (Affine(0.01, 0, 9, 0, -0.01, 52), None, "look like degrees"),
        (None, None, "does not say where its cells lie"),
    ],
)
@pytest.mark.filterwarnings("ignore:Dataset has no geotransform")
def test_a_raster_in_the_wrong_place_is_refused(tmp_path, transform, crs, words):
    keys = write_tiff(tmp_path / "a.tif", np.ones((40, 60)), transform, crs)
    with pytest.raises(InputError, match=words):
        read(rectangle(tmp_path), keys)


def test_only_a_window_of_a_huge_raster_is_read(tmp_path):
    size, place = 100_000, Affine(1, 0, -1, 0, -1, 100)
    options = {"tiled": True, "sparse_ok": True, "blockxsize": 1024, "blockysize": 1024}
    with rasterio.open(
        tmp_path / "a.tif", "w", "GTiff", size, size, 1, None, place, "uint8", **options
    ) as dataset:
        dataset.write(np.full((1, 200, 200), 7, "uint8"), window=((0, 200), (0, 200)))
    assert read(Geometry(((0, 0), (90, 90)), directory=tmp_path), {"map": "a.tif"}).lowest == 7
    with pytest.raises(InputError, match="the limit is 16,777,216"):
        read(Geometry(((0, -9e4), (9e4, 0)), directory=tmp_path), {"map": "a.tif"})


@pytest.mark.parametrize(
    "save",
    [
        lambda text: text.replace("\n", "\r\n").encode("utf-8-sig"),
        lambda text: text.upper().replace(" ", "\t").encode("utf-16"),
        lambda text: text.replace(".", ",").replace("\n", " \n\n").encode(),
    ],
)
def test_an_ascii_grid_is_read_as_it_was_saved(tmp_path, save):
    keys = write_ascii(path := tmp_path / "a.txt", plane(centres()))
    before = read(rectangle(tmp_path), keys).digest
    path.write_bytes(save(path.read_text()))
    assert read(rectangle(tmp_path), keys).digest == before


@pytest.mark.parametrize(
    ("spoil", "words"),
    [
        (lambda text: text[:-200], "may be cut short"),
        (lambda text: text.replace("ncols 60", "ncols 59"), "says 40 rows of 59"),
        (lambda text: text.replace("60\nnrows 40", "40\nnrows 60"), "says 60 rows of 40"),
        (lambda text: text.replace(" 25.5 ", " n/a ", 1), r"row \d+: 'n/a' is not a number"),
        (lambda text: text.replace("cellsize 20\n", ""), "has no cellsize"),
        (lambda text: text.replace("cellsize 20", "cellsize -20"), "has cellsize -20"),
        (lambda text: "", "neither a GeoTIFF nor"),
    ],
)
def test_a_broken_ascii_grid_is_refused(tmp_path, spoil, words):
    keys = write_ascii(path := tmp_path / "a.asc", plane(centres()))
    path.write_text(spoil(path.read_text()))
    with pytest.raises(InputError, match=f"head.map: .*{words}"):
        read(rectangle(tmp_path), keys)


@pytest.mark.parametrize("options", [{}, {"compress": "deflate"}])
@pytest.mark.parametrize("kept", [0.001, 0.6])
def test_a_tiff_cut_short_is_refused(tmp_path, options, kept):
    keys = write_tiff(path := tmp_path / "a.tif", np.sin(plane(centres())), **options)
    path.write_bytes(path.read_bytes()[: 4 + int(kept * path.stat().st_size)])
    with pytest.raises(InputError, match=r"head\.map: "):
        read(rectangle(tmp_path), keys)


def test_only_local_files_of_the_two_formats_are_opened(tmp_path):
    keys = write_tiff(tmp_path / "a.tif", plane(centres()))
    virtual = '<VRTDataset rasterXSize="60" rasterYSize="40"><VRTRasterBand band="1"/></VRTDataset>'
    for name in ("b.tif", "a.tif.msk"):
        (tmp_path / name).write_text(virtual)
    for name, words in [
        ("b.tif", "neither a GeoTIFF nor"),
        (keys["map"], "a.tif.msk beside it"),
        (f"file://{tmp_path}/a.tif", "is no file"),
        (f"/vsisubfile/0,{tmp_path}/a.tif", "is no file"),
        (".", "is no file"),
    ]:
        with pytest.raises(InputError, match=words):
            read(rectangle(tmp_path), {"map": name})


def test_a_missing_rasterio_is_named(tmp_path, monkeypatch):
    keys = write_ascii(tmp_path / "a.asc", plane(centres()))
    monkeypatch.setitem(sys.modules, "rasterio", None)
    with pytest.raises(InputError, match=r"pip install 'mlmc-hpc\[maps\]'"):
        read(rectangle(tmp_path), keys)


def test_a_linear_function_is_dumped_as_before_and_has_bounds(tmp_path):
    assert validate(Keys, {"head": 3}).model_dump(exclude_none=True) == {"head": {"value": 3.0}}
    geometry = triangle(tmp_path)
    head = read(geometry, {"value": 30, "gradient": [0.01, -0.02], "at": CORNER.tolist()})
    assert (head.lowest, head.highest, head.digest, geometry.maps) == (28, 40, "", {})


@pytest.mark.parametrize(
    ("value", "message"),
    [
        ("a.tif", "head: is 'a.tif'; give a number, .* or { map = "),
        ({"mpa": "a.tif"}, "head.mpa: unknown key; did you mean 'map'"),
        ({"value": 1, "gradent": [1]}, "head.gradent: unknown key; did you mean 'gradient'"),
        ({"value": 1, "factor": 2}, "head.factor: unknown key; it applies only to a map"),
        ({"map": "a", "value": 1}, "head.value: unknown key; remove it, or use one of: map, "),
        ({"map": "a", "band": 0}, "head.band: is 0, but should be"),
        ({"map": "a", "column": "h"}, "head: give both coordinates and column"),
        ({"map": "a", "missing": "skip"}, "head: missing applies only to a table"),
        ({}, "head.value: is missing"),
    ],
)
def test_mistakes_in_the_key_are_named(value, message):
    with pytest.raises(InputError, match=f"^{message}"):
        validate(Keys, {"head": value})
