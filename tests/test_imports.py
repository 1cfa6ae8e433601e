"""`lint-imports` checks the layers. This checks that no modules within them import in a circle."""

import ast
import sys
import threading
from graphlib import TopologicalSorter
from pathlib import Path

import dtrace
from dtrace._data.containers.imports import if_imported
from tests.probes import wait_until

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


def test_a_library_that_another_thread_is_importing_is_seen_whole(tmp_path, monkeypatch):
    (tmp_path / "slow_library.py").write_text("import time\ntime.sleep(0.3)\nArray = list\n")
    monkeypatch.syspath_prepend(tmp_path)
    assert if_imported("slow_library") is None
    threading.Thread(target=__import__, args=["slow_library"]).start()
    wait_until(lambda: "slow_library" in sys.modules)
    assert if_imported("slow_library").Array is list
