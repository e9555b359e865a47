import re
import shlex
import sys

import pytest

import mlmc_hpc as mh
from tests.support import ROOT

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def blocks(language):
    return [
        pytest.param(
            text,
            id=f"{page.name} {number}",
            marks=[pytest.mark.firedrake] * ("import firedrake" in text),
        )
        for page in PAGES
        for number, text in enumerate(
            re.findall(rf"```{language}\n(.*?)```", page.read_text(), re.S)
        )
    ]


@pytest.mark.long
@pytest.mark.parametrize("program", blocks("python"))
def test_python_examples_run(box, program):
    box.write("example.py", program)
    box.launch([sys.executable, "-W", "error::UserWarning", "example.py"], ranks=2).wait().expect(0)


@pytest.mark.long
@pytest.mark.parametrize("study", blocks("toml"))
def test_study_examples_converge(box, study):
    box.write("study.toml", study)
    assert box.run().json["converged"]


@pytest.mark.parametrize(("page", "lines"), [("README.md", 10), ("docs/firedrake.md", 40)])
def test_a_first_model_is_short(page, lines):
    assert (
        re.search(r"```python\n(.*?)```", (ROOT / page).read_text(), re.S)[1].count("\n") <= lines
    )


def test_the_readme_lists_every_page():
    contents = PAGES[0].read_text().partition("## Manual")[2]
    assert [page.name for page in PAGES[1:] if f"(docs/{page.name})" not in contents] == []


def test_links_lead_somewhere():
    broken = []
    for page in PAGES:
        for file, anchor in re.findall(r"\]\(([\w/.-]*)(?:#([\w-]+))?\)", page.read_text()):
            text = (page.parent / (file or page.name)).read_text(errors="replace")  # or a picture
            headings = re.findall(r"^#+ (.*)", text, re.M)
            anchors = [re.sub(r"[^\w -]", "", each).lower().replace(" ", "-") for each in headings]
            if anchor and anchor not in anchors:
                broken.append(f"{page.name} to {file}#{anchor}")
    assert broken == []


@pytest.mark.long
def test_the_tutorial_leads_from_an_empty_directory_to_a_figure(box):
    text = (ROOT / "docs/tutorial.md").read_text()
    box.write("figure.py", re.search(r"```py\n(.*?)```", text, re.S)[1])
    commands = re.findall(r"```sh\n(.*?)```", text, re.S)
    _, check, first, extended, *_, script = (
        box.launch(shlex.split(command)).wait().expect(0).out for command in commands
    )
    assert check.endswith("No warnings.\n")
    (mean, rmse), (later, tighter), loaded = (
        tuple(map(float, re.search(r"^rise +(\S+) +\S+ +\| +(\S+)", out, re.M).groups()))
        for out in (first, extended, script)
    )
    assert abs(mean - float(re.search(r"as about (.*?),", text)[1])) < 3 * rmse
    assert tighter <= 0.002 < rmse <= 0.01
    assert loaded == (later, tighter)
    for name in ("aquifer.html", "paper/aquifer.pdf", *re.findall(r"`(paper/.*?)`", text)):
        assert (box.directory / name).stat().st_size > 1000


@pytest.mark.long
def test_the_page_on_scripts_is_one_script(box):
    parts = re.findall(r"```py\n(.*?)```", (ROOT / "docs/python.md").read_text(), re.S)
    box.command("init", "case1").expect(0)
    box.write("script.py", "\n".join(parts))
    assert "No warnings." in box.launch([sys.executable, "script.py"], ranks=2).wait().expect(0).out
    found = mh.load(box.directory / "case1.h5")["outflow"]
    assert abs(found.mean - 1.134) < 3 * found.rmse


@pytest.mark.long
def test_the_second_tutorial_leads_from_wells_and_a_raster_to_a_map(box):
    import rasterio

    text = (ROOT / "docs/wellhead.md").read_text()
    box.write("area.py", re.search(r"```py\n(.*?)```", text, re.S)[1])
    commands = re.findall(r"```sh\n(.*?)```", text, re.S)
    *_, areas = (box.launch(shlex.split(each)).wait().expect(0).out for each in commands)
    result = mh.load(box.directory / "wellhead.h5")
    assert result.converged
    assert not result.warnings
    for name, stated in (("depot", r"as about (.*?):"), ("drawdown", r"is about (.*?) m\.")):
        assert abs(result[name].mean - float(re.search(stated, text)[1])) < 4 * result[name].rmse
    cautious, _, certain = map(float, re.findall(r"(\d+) hectares", areas))
    assert cautious > 2 * certain
    for name in re.findall(r"`((?:figures|wellhead-maps)/.*?)`", text):
        assert (box.directory / name).stat().st_size > 1000

    with rasterio.open(box.directory / "wellhead-maps/zone.tif") as file:
        assert file.crs.to_epsg() == 32632
        (at_depot,), (at_well,) = file.sample([(493300, 5413700), (494830, 5413420)])
    # Backward tracking, against the depot's own particle.
    assert abs(at_depot - result["depot"].mean) < 0.1
    assert at_well == pytest.approx(1, abs=0.1)
