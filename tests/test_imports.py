"""`lint-imports` checks the layers. This checks that no modules within them import in a circle."""

import ast
from graphlib import TopologicalSorter
from pathlib import Path

import dtrace

ROOT = Path(dtrace.__file__).parent
CORE = (
    *("_cli", "_data", "_formats", "_importer", "_jobs"),
    *("_linalg", "_losses", "_risks", "_solvers", "penalties"),
)


def test_the_core_has_no_import_circle_even_for_annotations():
    files = {
        ".".join(file.relative_to(ROOT.parent).with_suffix("").parts).removesuffix(
            ".__init__"
        ): file
        for folder in CORE
        for file in (ROOT / folder).rglob("*.py")
    }
    graph = {name: set() for name in files}
    for name, file in files.items():
        for node in ast.walk(ast.parse(file.read_text())):
            if isinstance(node, ast.ImportFrom):
                wanted = (f"{node.module}.{each.name}" for each in node.names)
                graph[name] |= {each if each in files else node.module for each in wanted}
    assert "dtrace._risks.base" in graph["dtrace._risks.empirical"]
    TopologicalSorter(graph).prepare()  # Its error names the circle.
