"""Imports run one way: between modules, between folders and between packages."""

import ast
from collections import defaultdict
from graphlib import CycleError, TopologicalSorter
from itertools import pairwise
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[2]
PACKAGES = ("daeron_node", "coordinator", "daeron")  # each may import those before it
SOLVER = ("programs", "questions", "sums", "model.families", "model.geometry", "model.active_set")


def module_name(path):
    return ".".join(path.relative_to(ROOT).with_suffix("").parts).removesuffix(".__init__")


def imported_names(path):
    """Also inside functions."""
    for statement in ast.walk(ast.parse(path.read_text())):
        if isinstance(statement, ast.Import):
            yield from (alias.name for alias in statement.names)
        elif isinstance(statement, ast.ImportFrom):
            assert not statement.level, f"{path} has a relative import"
            for alias in statement.names:
                inner = f"{statement.module}.{alias.name}"
                yield inner if inner in PATHS else statement.module


PATHS = {module_name(path): path for package in PACKAGES for path in (ROOT / package).rglob("*.py")}
IMPORTS = {module: set(imported_names(path)) & PATHS.keys() for module, path in PATHS.items()}


def cycle_among(imports, depth):
    """A cycle between the names cut to `depth` parts, with an import for each of its steps, or nothing."""
    steps = defaultdict(dict)
    for module, targets in imports.items():
        for target in targets:
            here, there = (".".join(name.split(".")[:depth]) for name in (module, target))
            if here != there:
                steps[here][there] = f"{module} imports {target}"
    try:
        TopologicalSorter(steps).prepare()
    except CycleError as error:
        cycle = error.args[1]
        return [steps[here][there] for there, here in pairwise(cycle)]
    return []


@pytest.mark.parametrize("depth", [2, 3, 4])
def test_no_folders_or_modules_import_each_other(depth):
    assert cycle_among(IMPORTS, depth) == []


def test_a_cycle_between_folders_shows_though_no_modules_form_one():
    imports = {"p.a.one": {"p.b.one"}, "p.b.two": {"p.a.two"}}
    assert sorted(cycle_among(imports, 2)) == ["p.a.one imports p.b.one", "p.b.two imports p.a.two"]
    assert cycle_among(imports, 3) == []


def test_a_node_needs_no_coordinator_and_neither_needs_the_front_end():
    for module, targets in IMPORTS.items():
        allowed = PACKAGES[: PACKAGES.index(module.split(".")[0]) + 1]
        assert [target for target in targets if target.split(".")[0] not in allowed] == [], module


def test_the_judge_imports_nothing_of_the_solver():
    solver = tuple(f"daeron_node.{folder}" for folder in SOLVER)
    judge = [module for module in IMPORTS if module.startswith("daeron.lab.gap.")]
    assert judge and [name for module in judge for name in IMPORTS[module] if name.startswith(solver)] == []


def test_the_model_imports_no_protocol():
    model = [module for module in IMPORTS if module.startswith("daeron_node.model")]
    assert [name for module in model for name in IMPORTS[module] if ".protocol" in name] == []
