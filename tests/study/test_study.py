import codecs
import re
from typing import get_origin

import pytest
from hypothesis import given
from hypothesis import strategies as st

from mlmc_hpc.errors import InputError
from mlmc_hpc.sections import Section
from mlmc_hpc.study.build import build_job
from mlmc_hpc.study.reader import read_study
from mlmc_hpc.study.schema import Study
from mlmc_hpc.validation import _sections_in
from tests.support import CASE_1, ROOT


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ("field.varaince=1", "field.varaince: unknown key; did you mean 'variance'?"),
        ("model.cell=1", "model.cell: unknown key; did you mean 'cells'?"),
        ("estimater.tolerance=1", "estimater: unknown key; did you mean 'estimator'?"),
        ("model={knd='sir'}", "model.knd: unknown key; did you mean 'kind'?"),
        ("model.url=1", "model.url: unknown key; remove it, as it applies only to kind = 'umb"),
        ("estimator.levels=3", "estimator.levels: unknown key; did you mean 'max_level'?"),
        ("estimator.cells=3", "estimator.cells: unknown key; it belongs under [model]"),
        ("tolerance=1", "tolerance: unknown key; it belongs under [estimator]"),
        ("field.seed=1", "field.seed: unknown key; it belongs at the top"),
        ("quantities.outflow.at=[1]", "quantities.outflow.at: unknown key"),
        ("field.variance=-1", "field.variance: is -1, but should be greater than or equal to 0"),
        ("field.variance=nan", "field.variance: is nan, but should be a finite number"),
        ("field.variance=true", "field.variance: is True, but should be a valid number"),
        ("field.length=[0.1, -2]", "field.length: is -2, but should be greater than 0"),
        ("field.length=[1, 1, 1]", "field.length: give one length, or one for each of the 2 axes"),
        ("field.covariance=matern", "field.nu: give it with"),
        (
            "field={covariance='gaussian', length=30, sampler='circulant'}",
            "field.length: is too long",
        ),
        ("field=3", "field: is 3, but should be a table"),
        ("model.kind=stokes", "model.kind: is 'stokes', but should be one of 'darcy', 'python'"),
        ("model.dimension=4", "model.dimension: is 4, but should be less than or equal to 3"),
        ("model.cells=8.5", "model.cells: is 8.5, but should be a valid integer"),
        ("model.source=2", "model.source: applies only to"),
        ("quantities.p={kind='pressure', at=[0.5, 1.5]}", "quantities.p.at: [0.5, 1.5] lies out"),
        ("quantities.p={kind='pressure', at=[0.5, nan]}", "quantities.p.at: [0.5, nan] lies out"),
        ("quantities.p={kind='pressure', at=[0.5]}", "quantities.p.at: [0.5] is no point in 2"),
        ("quantities.p={kind='pressure', at=[[0, 0], 1]}", "quantities.p.at: 1 is no point"),
        ("quantities.p={kind='pressure'}", "quantities.p.at: is missing"),
        ("quantities.pressure={at=[0, 0]}", "quantities.pressure.kind: is missing"),
        ("quantities.p={kind='pressure_average', lower=[1,0], upper=[0,1]}", "quantities.p.lower"),
        ("quantities={}", "quantities: is empty"),
        ("estimator.tolerance=0", "estimator.tolerance: is 0, but should be greater than 0"),
        ("estimator.samples=[]", "estimator.samples: is [], but should have at least 1 item"),
        ("estimator.samples=[9, 9];estimator.max_level=0", "estimator: samples has 2 levels"),
        ("parallel.ranks_per_sample=[0]", "parallel.ranks_per_sample: is 0"),
        ("parallel.ranks_per_sample=[2];model.engine=embedded", "parallel.ranks_per_sample: the"),
        ("run.time_limit=soon", "run.time_limit: give seconds"),
        ("petsc.-pc_type=gamg", "petsc.-pc_type: write options without a dash"),
        ("seed", "--set seed: write KEY=VALUE"),
        ("seed.x=1", "--set seed.x: seed is a value"),
        ("estimator.samples=[1,", "--set estimator.samples: [1, is not a TOML list"),
    ],
)
def test_bad_input_names_the_key_and_the_remedy(changes, message):
    with pytest.raises(InputError, match="^" + re.escape(message)):
        build_job(read_study(CASE_1, changes.split(";")), ROOT)


def all_keys(section: type[Section], prefix=""):
    for name, field in section.model_fields.items():
        yield prefix + name
        for inner in _sections_in(field.annotation):
            yield from all_keys(
                inner, f"{prefix}{name}." + "NAME." * (get_origin(field.annotation) is dict)
            )


VALUES = [
    "-1",
    "0",
    "2",
    "1e400",
    "nan",
    "true",
    "x",
    "''",
    "[]",
    "[[]]",
    "[0.5, 'a']",
    "{}",
    "12:00:00",
]


@given(st.lists(st.tuples(st.sampled_from(sorted(all_keys(Study))), st.sampled_from(VALUES))))
def test_no_value_of_any_key_gives_anything_but_a_message(changes):
    try:
        study = read_study(CASE_1, [f"{key}={value}" for key, value in changes[:2]])
    except InputError as error:
        assert "\n" not in str(error)  # noqa: PT017 (some values are valid)
    else:
        assert study.estimator.tolerance or study.estimator.samples


def test_set_takes_toml_values_and_bare_words_and_replaces_the_goal():
    study = read_study(CASE_1, ["model.engine=embedded", "estimator.samples=[1e6, 40]"])
    assert (study.model.engine, study.estimator.samples) == ("embedded", [1_000_000, 40])
    assert study.estimator.tolerance is None


def test_a_duration_may_look_like_a_time_of_day(tmp_path):
    (path := tmp_path / "study.toml").write_text(CASE_1.read_text() + "wall_time = 01:30:00")
    study = read_study(path, ["run.time_limit=12:00:00"])
    assert (study.estimator.wall_time, study.run.time_limit) == (5400, 43_200)


def test_set_takes_a_date_for_a_name():
    keys = ["quantity=outflow", "file=heads.xlsx", "sheet=2024-05-01", "noise_std=1"]
    study = read_study(CASE_1, ["estimator.method=ratio", *(f"observations.{k}" for k in keys)])
    assert study.observations.sheet == "2024-05-01"


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "cp1252"])
def test_files_saved_on_windows_read_the_same(tmp_path, encoding):
    saved = tmp_path / "study.toml"
    saved.write_bytes(codecs.encode(CASE_1.read_text().replace("\n", "\r\n"), encoding))
    assert read_study(saved) == read_study(CASE_1)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("seed =\xa01\n".encode(), r"not valid TOML.*line 1.*seed =\\xa01"),
        (b'\n"d\xe9bit" = 1', "line 2: is not Unicode text"),
        (rb'mesh = "C:\Users\site.msh"', "not valid TOML.*line 1.*Write paths with /"),
        (b"#" * 2**21, "larger than the 1 MiB"),
        (b"\x89HDF\r\n", "is a run file"),
    ],
    ids=["syntax", "code page", "path", "size", "run file"],
)
def test_a_file_that_is_no_study_is_named(tmp_path, content, message):
    (tmp_path / "study.toml").write_bytes(content)
    with pytest.raises(InputError, match=message):
        read_study(tmp_path / "study.toml")


@pytest.mark.parametrize(
    "path",
    [
        pytest.param(
            path,
            id=path.name,
            marks=[pytest.mark.firedrake] * ("Firedrake environment" in path.read_text())
            + [pytest.mark.modflow] * (path.stem == "modflow"),
        )
        for path in sorted((ROOT / "drivers").glob("*.toml"))
        if not path.name.startswith("huidong")  # their wells are not shipped
    ],
)
def test_every_shipped_study_with_its_data_is_valid(path):
    assert build_job(read_study(path), path.parent).model.work(1) > 0
