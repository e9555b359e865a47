"""A map as the mean of a field, against the same mean as a function."""

import numpy as np
import pytest

import mlmc_hpc as mh
from mlmc_hpc.errors import InputError
from tests.fields.linear_maps import means
from tests.maps.files import CORNER, SIZE, centres, plane, scatter, write_table, write_tiff


def trend(points):
    return plane(points) / 10 - 12


def field(mean, **keys):
    return mh.RandomField(CORNER, CORNER + SIZE, 4, length=300, mean=mean, **keys)


@pytest.fixture(autouse=True)
def _in_a_scratch_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.mark.parametrize(
    ("keys", "stored"),
    [
        ({}, lambda k: np.log(k - 1e-5)),
        ({"scale": "raw", "factor": 1 / 86400}, lambda k: 86400 * k),
        ({"scale": "ln"}, np.log),
        ({"scale": "log10"}, np.log10),
    ],
)
def test_a_map_gives_the_median_in_any_scale(tmp_path, keys, stored):
    points, x = centres()[::13, ::19].reshape(-1, 2), scatter(30)
    for given in (
        write_tiff(tmp_path / "k.tif", stored(1e-5 + np.exp(trend(centres())))),
        write_table(tmp_path / "k.csv", points, stored(1e-5 + np.exp(trend(points)))),
    ):
        (median,) = means(field(given | keys, minimum=1e-5).build(0, [x]))
        assert median == pytest.approx(1e-5 + np.exp(trend(x)), rel=1e-8)


@pytest.mark.parametrize("keys", [{"kriging": "ordinary"}, {"fit": ["mean", "variance"]}])
def test_wells_inside_and_outside_are_kriged_and_fitted_about_it(tmp_path, keys):
    points, x = np.vstack([scatter(9), CORNER - 85]), scatter(100, 1)
    values = np.exp(trend(points) + 1 + np.sin(np.arange(10)) / 2)
    given = {"points": points, "values": values, **keys}
    raster = write_tiff(tmp_path / "g.tif", trend(centres()))
    mapped, exact = (field(each, conditioning=given).build(0, [x]) for each in (raster, trend))
    xi = np.random.default_rng(0).standard_normal((2, exact.inputs))
    assert next(mapped.sample(xi)) == pytest.approx(next(exact.sample(xi)), rel=1e-8)
    assert mapped.facts.get("fitted_mean_offset") == exact.facts.get("fitted_mean")


def test_a_well_beyond_the_raster_takes_its_nearest_value(tmp_path):
    raster = write_tiff(tmp_path / "g.tif", trend(centres()))
    points = CORNER + np.array([[500, 300], [-200, 300]])
    given = {"points": points, "values": trend(np.maximum(points, CORNER - 90)), "scale": "ln"}
    with pytest.warns(UserWarning, match=r"no data at 1 of the wells, .*\[499800, 5700300\]"):
        (median,) = means(field(raster, conditioning=given).build(0, [x := scatter(9)]))
    assert np.log(median) == pytest.approx(trend(x))


def test_a_mistaken_scale_is_refused_or_doubted(tmp_path):
    of_g = write_tiff(tmp_path / "g.tif", trend(centres()))
    with pytest.raises(InputError, match=r"field.mean.scale: .*gives k ≤ 0"):
        field(of_g | {"scale": "raw"})
    with pytest.raises(InputError, match="applies only to a lognormal field"):
        field(of_g | {"scale": "ln"}, distribution="normal")
    with pytest.raises(InputError, match=r"field.mean: reaches 204"):
        field(of_g | {"factor": 20})
    with pytest.warns(UserWarning, match='Add scale = "raw" if it holds k'):
        field(write_tiff(tmp_path / "k.tif", np.exp(trend(centres()))))


def test_the_identity_follows_the_numbers_and_not_the_name(tmp_path):
    first, same, other = (
        field(write_tiff(tmp_path / name, trend(centres()) + shift))._identity()
        for name, shift in [("a.tif", 0), ("b.tif", 0), ("a.tif", 0.1)]
    )
    assert first == same != other
