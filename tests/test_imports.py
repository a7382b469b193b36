"""Imports run one way in every folder, and what has moved is still found where it was released."""

import ast
import pickle
import re
from collections import defaultdict
from graphlib import TopologicalSorter
from importlib import import_module
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
# `Model.nonlinear`, `Model.identify` and `AdaptiveFilter` return what is built on them, so they import it when called.
CONSTRUCTORS = {("model", "nonlinear"), ("model", "identification"), ("filter", "nonlinear")}


def _imports():
    """Yield who imports what, as parts of their paths, and whether that happens as the importer is loaded."""
    paths = {path.relative_to(ROOT).with_suffix("").parts: path for path in ROOT.glob("streamkf/**/*.py")}
    for importer, path in paths.items():
        tree = ast.parse(path.read_bytes())
        for node in ast.walk(tree):
            for alias in node.names if isinstance(node, ast.Import | ast.ImportFrom) else ():
                assert not getattr(node, "level", 0), f"{path} has a relative import"
                name = tuple(f"{getattr(node, 'module', '')}.{alias.name}".strip(".").split("."))
                if name[0] == "streamkf":
                    files = name, (*name, "__init__"), name[:-1], (*name[:-1], "__init__")
                    found = next((each for each in files if each in paths), None)
                    assert found, f"{path} imports {'.'.join(name)} by a path that it no longer has"
                    yield importer[1:], found[1:], node in tree.body


@pytest.fixture(scope="module")
def folders():
    """For each folder, what each of its files and folders imports of the others."""
    graphs = defaultdict(lambda: defaultdict(set))
    for importer, imported, at_load in _imports():
        depth = next(k for k, part in enumerate(importer) if part != imported[k])
        folder, one, other = importer[:depth], importer[depth], imported[depth]
        if at_load or (one, other) not in CONSTRUCTORS:
            graphs[folder][one].add(other)
    return graphs


def test_each_part_imports_only_those_before_it_on_the_map(folders):
    rows = re.findall(r"^\| \d+\. [^|]+\|([^|]+)\|", (ROOT / "docs/architecture.md").read_text("utf-8"), re.M)
    order = [*re.findall(r"`(\w+)", "".join(rows)), "__init__", "__main__"]
    assert {path.stem for path in ROOT.glob("streamkf/*.py")} <= set(order)
    for part, imported in folders[()].items():
        assert imported <= set(order[: order.index(part)]), part


def test_no_folder_has_a_circle_of_imports(folders):
    assert ("service", "sockets") in folders
    for folder, graph in folders.items():
        if folder[:1] != ("kernels",):
            TopologicalSorter(graph).prepare()  # or a CycleError names the circle


def test_an_old_path_gives_the_module_itself():
    names = "delay diagnosis events forecast gains ladder noise passes plain plant requests samples setup saved"
    names += " saved.arrays saved.lasting saved.version_1 saved.working"
    moved = {name: f"filtering.{name}" for name in names.split()} | {"arguments": "arguments", "spec": "spec"}
    for old, new in moved.items():
        assert import_module(f"streamkf.core.{old}") is import_module(f"streamkf.{new}")


def test_a_pickle_finds_its_class_by_an_old_path():
    assert pickle.loads(b"cstreamkf.core.spec\nModelSpec\n.") is import_module("streamkf.spec").ModelSpec
