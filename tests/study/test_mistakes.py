"""Misspelt keys, files that Python chokes on, degrees, and fits that errors spoil."""

import re

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import mlmc_hpc as mh
from mlmc_hpc.errors import InputError, suggestion
from mlmc_hpc.fields.covariance import Covariance
from mlmc_hpc.runs.sizing import Machine, fit
from mlmc_hpc.study.build import build_job
from mlmc_hpc.study.reader import read_study
from mlmc_hpc.study.schema import Study
from mlmc_hpc.tables.reader import read_table
from tests.sites.studies import job
from tests.study.test_study import all_keys
from tests.support import CASE_1, ROOT

KEYS = sorted({key.rpartition(".")[2] for key in all_keys(Study)})
FLOW = {"boundaries": {"west": {"head": 1}}, "quantities": {"q": {"kind": "outflow"}}}


@pytest.mark.parametrize(
    "pair",
    [
        *("tolerence tolerance", "lenght length", "Porosity porosity", "maxlevel max_level"),
        *("noise-sd noise_std", "boundary boundaries", "thicknes thickness", "krigging kriging"),
        *("treshold threshold", "antithetical antithetic", "cordinates coordinates"),
    ],
)
def test_a_misspelling_is_suggested(pair):
    typed, meant = pair.split()
    assert suggestion(typed, set(KEYS) - {typed}) == f"did you mean {meant!r}?"


@pytest.mark.parametrize(
    "word",
    [
        *("storativity", "leakance", "maximum", "min_time", "heat", "walls", "speed"),
        *("delay", "power", "heights", "outflow", "noise_var", "mu", "date", "layer", "nodes"),
    ],
)
def test_another_word_is_not(word):
    assert not suggestion(word, KEYS)


def test_no_key_is_taken_for_another():
    taken = {key for key in KEYS if suggestion(key, set(KEYS) - {key})}
    plurals = {"boundary", "boundaries", "quantity", "quantities", "value", "values"}
    plurals |= {"time", "times", "well", "wells"}
    assert taken - plurals == {"sampler", "samples", "mode"}  # which their values tell apart


@given(st.sampled_from([key for key in KEYS if len(key) > 4 and key.isalpha()]), st.integers(1, 9))
def test_swapped_letters_are_a_misspelling(key, place):
    i = place % (len(key) - 1)
    assert suggestion(key[:i] + key[i + 1] + key[i] + key[i + 2 :], [key])


@pytest.mark.parametrize(
    "change",
    ["model.storativity=1e-4", "estimator.sampler=sobol", "field.scale=100", "field.maximum=3"],
)
def test_a_key_of_another_meaning_is_not_offered(change):
    with pytest.raises(InputError, match="unknown key; remove it, or use one of"):
        read_study(CASE_1, [change])


@pytest.mark.parametrize(
    ("title", "wanted", "is_meant"),
    [
        ("T_m2/d", "T", True),
        ("Transmissivity", "Transmisivity", True),
        ("Temperature", "T", False),
        ("T error", "T", False),
        ("head_2019", "head_2018", False),
        ("T_m2/d", "T_m2/s", False),
        ("Easting", "Testing", False),
    ],
)
def test_nor_is_a_column(tmp_path, title, wanted, is_meant):
    (tmp_path / "table").write_text(f"x,{title}\n1,2\n")
    with pytest.raises(InputError) as caught:
        read_table(tmp_path / "table", {"x": "x", wanted: "column"}, most_rows=9)
    assert ("did you mean" in str(caught.value)) == is_meant


@pytest.mark.parametrize(
    ("assignment", "cause"),
    [
        ("a." * 60 + "a = 1", "nests tables or lists more than 32 deep"),
        ("a." * 50_000 + "a = 1", "has a key of hundreds of parts|nests tables"),
        ("shifts = " + "[" * 5000 + "]" * 5000, "nests tables or lists hundreds deep"),
        ("shifts = " + "7" * 6000, "has a number of thousands of digits"),
        ("shifts = 0x" + "f" * 6000, r"estimator\.shifts: is a whole number of over 300 digits"),
        ('generating_vector = "z\\u0000"', "generating_vector: holds a null character"),
    ],
    ids=range(6),
)
def test_what_python_chokes_on_is_refused(tmp_path, assignment, cause):
    (path := tmp_path / "study.toml").write_text(f"[estimator]\n{assignment}\n")
    for arguments in ([path], [CASE_1, [f"estimator.{assignment}"]]):
        with pytest.raises(InputError, match=cause) as caught:
            read_study(*arguments)
        assert len(str(caught.value)) < 400


def test_also_from_python():
    model, endless = mh.FunctionModel(lambda level, xi: {"q": xi[0]}, 1), []
    endless.append(endless)
    with pytest.raises(InputError, match=r"^samples: nests"):
        mh.estimate(model, samples=endless)
    with pytest.raises(InputError, match=r"^tolerance: is a whole number"):
        mh.estimate(model, tolerance=10**5000)
    with pytest.raises(InputError, match=r"^samples: is a range"):
        mh.estimate(model, samples=range(10**15))


@pytest.mark.parametrize(
    ("change", "key"), [("field.terms=200000", "field.terms"), ("model.cells=90000", "model.cells")]
)
def test_a_shortage_of_memory_names_its_cause(change, key):
    with pytest.raises(InputError, match=f"^{key}: level 0 needs"):
        fit(build_job(read_study(CASE_1, ["field.terms=300", change]), ROOT), Machine(1, 2**33))


def notes(lower, upper, directory=None, header="x y", points=None, values=None, **keys):
    sections = {"field": {"covariance": "matern", "nu": 1.5, "length": (upper[0] - lower[0]) / 3}}
    if directory:
        table = np.column_stack([points, np.zeros(len(points)) if values is None else values])
        np.savetxt(directory / "wells.txt", table, header=f"{header} g")
        wells = {"file": "wells.txt", "coordinates": header.split(), "column": "g", "scale": "ln"}
        sections["conditioning"] = wells | keys
    built = job({"lower": lower, "upper": upper}, directory or ROOT, **sections, **FLOW)
    return " ".join(built.start_up([1], True).notes)


@pytest.mark.parametrize(
    ("lower", "upper", "is_doubted"),
    [
        ([-113.2, 43.4], [-112.6, 43.9], True),
        ([-0.4, 51.3], [0.2, 51.7], True),
        ([-104, 32], [-96, 44], True),
        ([146, -35, -200], [147, -34, 0], True),
        ([0, 0], [1, 1], False),
        ([1, 1], [2, 2], False),
        ([0, 50], [2, 51], False),
        ([10, 20], [60, 50], False),
        ([760, 3230], [775, 3245], False),
    ],
)
def test_a_domain_in_degrees(lower, upper, is_doubted):
    assert ("look like degrees" in notes(lower, upper)) == is_doubted


@pytest.mark.parametrize(
    ("header", "wells", "domain", "is_doubted"),
    [
        ("dec_long_va dec_lat_va", ([1, 5], [3, 8]), ([0, 4], [4, 9]), True),
        ("x y", ([8.5, 47.3], [8.6, 47.4]), ([0, 0], [900, 600]), True),
        ("Longitude Latitude", ([6e5, 25e5], [6.1e5, 25.1e5]), None, False),
        ("Longitude Latitude", ([0, 0], [80, 60]), None, False),
        ("along lateral", ([0, 0], [8, 6]), None, False),
    ],
)
def test_wells_in_degrees(tmp_path, header, wells, domain, is_doubted):
    points = np.random.default_rng(1).uniform(*wells, (20, 2))
    found = notes(*(domain or wells), tmp_path, header, points, noise_std=0.1)
    assert ("look like degrees" in found) == is_doubted


def test_a_mesh_in_degrees(tmp_path):
    (tmp_path / "site.msh").write_text(
        "$MeshFormat\n2.2 0 8\n$EndMeshFormat\n"
        "$Nodes\n3\n1 11.5 44.8 0\n2 11.7 44.8 0\n3 11.6 44.9 0\n$EndNodes\n"
        "$Elements\n1\n1 2 2 1 1 1 2 3\n$EndElements\n"
    )
    study = {"boundaries": {"all": {"head": 1}}, "quantities": {"q": {"kind": "flux_l1"}}}
    (note,) = job({"mesh": "site.msh"}, tmp_path, **study).start_up([1], True).notes
    assert "from [11.5, 44.8] to [11.7, 44.9], look like degrees" in note


def test_packed_minutes_and_seconds(tmp_path):
    points = np.random.default_rng(1).integers(0, 60, (20, 2, 2)) @ [100, 1] + [800000, 350000]
    found = notes([8e5, 3.5e5], [8.1e5, 3.6e5], tmp_path, "long_va lat_va", points)
    assert "look like degrees" in found


def test_wells_that_miss_a_projected_domain(tmp_path):
    domain, in_degrees = ([5e5, 4e6], [5.1e5, 4.01e6]), [[15, 36.1], [15.1, 36.2], [15, 36.2]]
    with pytest.raises(InputError, match="The wells' coordinates look like degrees"):
        notes(*domain, tmp_path, points=in_degrees)
    points = [[5e5, 4e6], [5.1e5, 4e6], [0, 0], [5.3e5, 4e6]]
    assert "kept row 4, over 100 times as far" in notes(*domain, tmp_path, points=points)


@pytest.mark.parametrize("seed", range(3))
def test_close_wells_with_errors_do_not_collapse_a_fit_silently(tmp_path, seed):
    random = np.random.default_rng(seed)
    points = random.uniform(0, 900, (35, 2))
    points = np.vstack([points, points[:5] + 1])
    matrix = Covariance("matern", 1, (300, 300), 1.5).between(points, points)
    exact = np.linalg.cholesky(matrix) @ random.standard_normal(40)
    noisy = exact + 0.25 * random.standard_normal(40)

    def fitted(values, *more):
        keys = {"kriging": "ordinary", "fit": ["variance", "length", *more]}
        return notes([0, 0], [900, 900], tmp_path, points=points, values=values, **keys)

    found = re.search(r"noise_std = ([\d.]+) fits the wells in field far better", fitted(noisy))
    assert 0.08 < float(found[1]) < 0.6
    assert "noise_std" not in fitted(exact) + fitted(noisy, "noise_std")
