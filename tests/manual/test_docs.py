"""The manual's Python blocks run as they stand, and its relative links lead somewhere.

A page's blocks run top to bottom in one namespace and an empty folder. In a guide, so do the
`dtrace-learn` commands of its shell blocks. `<!-- not run -->` on the line before a block skips it.
"""

import logging
import re
import shlex
import sys
from pathlib import Path
from types import ModuleType
from urllib.parse import unquote, urlsplit

import pytest

import dtrace
from dtrace._cli import main

ROOT = Path(__file__).parents[2]
MANUAL = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]
PAGES = [*MANUAL, *sorted(ROOT.glob("*/README.md"))]
FENCE = re.compile(r"^( *)(`{3,})(\w*)[^\n]*\n(.*?)^\1\2 *$", re.MULTILINE | re.DOTALL)


def name(page):
    return page.relative_to(ROOT).as_posix()


def steps(page):
    """Each block of Python as text, and each command of a guide as a list of its arguments.

    A block is padded with blank lines, so that a traceback gives the page's line numbers.
    """
    text, found = page.read_text(encoding="utf-8"), []
    for fence in FENCE.finditer(text):
        indent, _, language, code = fence.groups()
        before = text[: fence.start()]
        if before.rstrip().endswith("<!-- not run -->"):
            continue
        if language in ("python", "py"):
            lines = (line.removeprefix(indent) for line in code.splitlines())
            found.append("\n" * (before.count("\n") + 1) + "\n".join(lines))
        elif language == "sh" and page.parent.name == "guides":
            lines = code.replace("\\\n", " ").splitlines()
            commands = (shlex.split(line, comments=True) for line in lines)
            found += [words[1:] for words in commands if words[:1] == ["dtrace-learn"]]
    return found


def prose(page):
    return FENCE.sub("", page.read_text(encoding="utf-8"))


def anchors(page):
    """The headings, as GitHub spells them in addresses."""
    headings = re.findall(r"^#+ +(.*?) *$", prose(page), re.MULTILINE)
    return {re.sub(r"[^\w\- ]", "", each.lower()).replace(" ", "-") for each in headings}


def broken_links(page):
    broken = []
    for link in re.findall(r"\]\(([^)\s]+)[^)]*\)", re.sub(r"`[^`\n]*`", "", prose(page))):
        address = urlsplit(link)
        if address.scheme:
            continue
        file = page.parent / unquote(address.path) if address.path else page
        wants_heading = address.fragment and file.suffix == ".md"
        if not file.exists() or (wants_heading and address.fragment not in anchors(file)):
            broken.append(link)
    return broken


@pytest.fixture
def logging_restored():
    loggers = logging.getLogger(), logging.getLogger("dtrace")
    levels = [logger.level for logger in loggers]
    yield
    for logger, level in zip(loggers, levels, strict=True):
        logger.setLevel(level)


def runs():
    """Each page without its blocks that need the `onnx` extra, and if it has any, again whole."""
    for page in MANUAL:
        whole = steps(page)
        plain = [step for step in whole if "skl2onnx" not in step]
        if plain:
            yield pytest.param(page, plain, id=name(page))
        if plain != whole:
            yield pytest.param(page, whole, id=f"{name(page)}+onnx", marks=pytest.mark.onnx)


@pytest.mark.parametrize(("page", "blocks"), list(runs()))
def test_the_page_runs(page, blocks, tmp_path, monkeypatch, logging_restored):
    monkeypatch.chdir(tmp_path)
    script = ModuleType("__main__")
    monkeypatch.setitem(sys.modules, "__main__", script)
    for step in blocks:
        if isinstance(step, str):
            exec(compile(step, page, "exec"), vars(script))
        else:
            assert main(step) == 0, step


@pytest.mark.parametrize("page", [page for page in PAGES if name(page)[0] != "."], ids=name)
def test_relative_links_resolve(page):
    assert broken_links(page) == []


def test_the_interface_page_lists_exactly_the_public_names():
    table = prose(ROOT / "docs/interface.md").partition("\n## ")[0]
    listed = set(re.findall(r"`(?:dtrace\.)?(\w+)[`(]", table)) - {"help", "result_"}
    modules = dtrace, dtrace.penalties, dtrace.datasets, dtrace.plots
    assert listed == {"plots"}.union(*(module.__all__ for module in modules))


def test_the_checks_see_what_they_should(tmp_path):
    page = tmp_path / "page.md"
    page.write_text(
        "# A `title`, here\n[a](#a-title-here) [b](#gone) [c](gone.md) [d](page.md)\n"
        "```python\nx[0](1)\n```\n<!-- not run -->\n```python\ny\n```\n```sh\nz\n```\n"
    )
    assert steps(page) == ["\n\n\nx[0](1)"]
    assert broken_links(page) == ["#gone", "gone.md"]


def test_only_a_guide_runs_its_commands(tmp_path):
    (tmp_path / "guides").mkdir()
    guide, other = tmp_path / "guides/page.md", tmp_path / "page.md"
    for page in (guide, other):
        page.write_text("```sh\npip install x\ndtrace-learn fit 'a b' \\\n  --cv 3  # why\n```\n")
    assert (steps(guide), steps(other)) == ([["fit", "a b", "--cv", "3"]], [])
