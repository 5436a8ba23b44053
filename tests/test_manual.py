"""The code in the README, the docs and the examples runs, and gives the figures that their text quotes."""

import re
import runpy
import sys
from functools import partial
from pathlib import Path

import pytest

ROOT = Path(__file__).resolve().parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]
SLOW = {"averaging", "focus", "inference", "panels", "resampling", "studies", "tutorial", "worst-case"}
#: Code that readers see, or a comment with code that checks the text above it.
BLOCK = re.compile(
    r"^```python\n(?P<shown>.*?)^```|^<!-- check\n(?P<check>.*?)^-->", re.DOTALL | re.MULTILINE
)


def says(text, quote):
    """Fail unless the text holds the quote. Lines may break anywhere, but numbers must match whole."""
    words = r"\s+".join(map(re.escape, quote.split()))
    assert re.search(rf"(?<![\d.-]){words}(?![.,]?\d)", text), f"The text should say: {quote}"


def run(text, title):
    namespace, checked_to = {"__name__": "__main__"}, 0
    for block in BLOCK.finditer(text):
        if block["check"]:
            namespace["says"] = partial(says, text[checked_to : block.start()])
            checked_to = block.end()
        above = "\n" * text.count("\n", 0, block.start(block.lastgroup))  # for true line numbers in errors
        exec(compile(above + block[block.lastgroup], title, "exec"), namespace)
    return namespace


def name(path):
    return str(path.relative_to(ROOT))


@pytest.mark.parametrize(
    "page",
    [
        pytest.param(page, marks=[pytest.mark.slow] * (page.stem in SLOW))
        for page in PAGES
        if BLOCK.search(page.read_text(encoding="utf-8"))
    ],
    ids=name,
)
def test_the_code_on_a_page_runs_and_gives_its_figures(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    assert "gj" in run(page.read_text(encoding="utf-8"), str(page))


@pytest.mark.parametrize("stale", ["is 0.11", "is 0.105", "is -0.10", "was 0.10"])
def test_a_stale_figure_is_noticed(stale):
    page = '```python\nb = 0.1\n```\nThe slope\n{}.\n<!-- check\nsays(f"slope is {{b:.2f}}")\n-->'
    run(page.format("is 0.10"), "page")
    with pytest.raises(AssertionError, match=r"should say: slope is 0\.10"):
        run(page.format(stale), "page")


@pytest.mark.parametrize("page", PAGES, ids=name)
def test_links_lead_to_files_and_headings_that_exist(page):
    prose = re.sub(r"```.*?```|`[^`\n]*`", "", page.read_text(encoding="utf-8"), flags=re.DOTALL)
    for target, anchor in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", prose):
        path = page.parent / target if target else page
        assert path.exists(), target
        if anchor:
            headings = re.findall(r"^#+ (.*)", path.read_text(encoding="utf-8"), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", text.lower()).replace(" ", "-") for text in headings]


@pytest.mark.slow
@pytest.mark.parametrize("script", sorted((ROOT / "examples").glob("*.py")), ids=name)
def test_an_example_runs(script, tmp_path, monkeypatch, capsys, request):
    data = (
        [str(request.getfixturevalue("shared_file")("data/malaria.csv"))] if script.stem == "malaria" else []
    )
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "argv", [str(script), *data, "--quick"])
    runpy.run_path(str(script), run_name="__main__")
    assert re.search(r"\d\.\d", capsys.readouterr().out)
