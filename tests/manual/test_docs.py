"""The manual's Python blocks run as they stand, and it names only things that exist.

A page's blocks run top to bottom in one namespace and an empty folder. In a guide, so do the
`dtrace-learn` commands of its shell blocks. `<!-- not run -->` on the line before a block skips it.
Links are checked by `make docs`.
"""

import logging
import re
import shlex
import sys
from pathlib import Path
from types import ModuleType

import pytest
from typer.main import get_command

from dtrace._cli import main
from dtrace._cli.app import app

ROOT = Path(__file__).parents[2]
MANUAL = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]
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


def test_the_pages_that_the_source_names_exist():
    files = [*ROOT.glob("dtrace/**/*.py"), *ROOT.glob("benchmarks/**/*.py")]
    source = "".join(file.read_text(encoding="utf-8") for file in files)
    named = set(re.findall(r"\b(?:docs|benchmarks)/[\w/-]+\.md", source))
    assert named and [page for page in named if not (ROOT / page).exists()] == []


def test_the_flags_that_the_manual_names_exist():
    command = get_command(app)
    options = (option for each in command.commands.values() for option in each.params)
    known = {flag for option in options for flag in option.opts + option.secondary_opts}
    pages = (page for page in MANUAL if page.parent.name != "docs")
    named = {flag for page in pages for flag in re.findall(r"--[a-z][\w-]*", prose(page))}
    assert named and named - known - {"--help"} == set()


def test_the_manual_stays_short():
    assert sum(len(page.read_text(encoding="utf-8").split()) for page in MANUAL) <= 24_000


def test_a_block_keeps_its_line_numbers_or_is_skipped(tmp_path):
    page = tmp_path / "page.md"
    page.write_text("# Title\n```python\nx\n```\n<!-- not run -->\n```python\ny\n```\n")
    assert steps(page) == ["\n\nx"]


def test_only_a_guide_runs_its_commands(tmp_path):
    (tmp_path / "guides").mkdir()
    guide, other = tmp_path / "guides/page.md", tmp_path / "page.md"
    for page in (guide, other):
        page.write_text("```sh\npip install x\ndtrace-learn fit 'a b' \\\n  --cv 3  # why\n```\n")
    assert (steps(guide), steps(other)) == ([["fit", "a b", "--cv", "3"]], [])
