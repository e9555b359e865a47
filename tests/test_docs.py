import re
import sys

import pytest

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


@pytest.mark.parametrize("program", blocks("python"))
def test_python_examples_run(box, program):
    box.write("example.py", program)
    box.launch([sys.executable, "-W", "error::UserWarning", "example.py"], ranks=2).wait().expect(0)


@pytest.mark.parametrize("study", blocks("toml"))
def test_study_examples_converge(box, study):
    box.write("study.toml", study)
    assert box.run().json["converged"]


def test_links_lead_somewhere():
    for page in PAGES:
        for file, anchor in re.findall(r"\]\(([\w/.-]+)(?:#([\w-]+))?\)", page.read_text()):
            headings = re.findall(r"^#+ (.*)", (page.parent / file).read_text(), re.M)
            anchors = [re.sub(r"[^\w -]", "", each).lower().replace(" ", "-") for each in headings]
            assert not anchor or anchor in anchors
