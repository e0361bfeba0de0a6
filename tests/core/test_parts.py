import ast
import re
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from scipy.sparse.csgraph import connected_components

from daeron_node.errors import InputError
from daeron_node.gossip.pacing import median_round
from daeron_node.membership.topology import neighbours
from daeron_node.protocol.checks import check_settings
from daeron_node.protocol.settings import GRAPHS, Settings

ROOT = Path(__file__).parents[2]
CORE = ["membership", "gossip", "questions", "programs", "sums", "methods", "node", "consortium"]


@pytest.mark.parametrize("kind", [*GRAPHS, "regular:3", "geometric:0"])
def test_a_topology_is_symmetric_connected_and_bounded(kind):
    for count in (*range(1, 20), 64, 101):
        names, links = tuple(f"node-{at}" for at in range(count)), np.zeros((count, count), bool)
        for slot in range(count):
            links[slot, neighbours(kind, names, slot)] = True
        assert np.array_equal(links, links.T) and not links.diagonal().any()
        assert connected_components(links)[0] == 1
        most = {"random": 6, "grid": 4, "ring": 2, "line": 2, "regular": 4, "regular:3": 3, "exponential": 14}
        assert links.sum(axis=1).max() <= most.get(kind, count)
        if kind.startswith("regular"):
            # An odd degree on an odd number of nodes leaves one node short.
            assert (links.sum(axis=1) != min(most[kind], count - 1)).sum() <= most[kind] * count % 2
        if kind in ("star", "geometric:0"):
            assert links.sum() == 2 * (count - 1)


@pytest.mark.parametrize("count", [5, 41])
def test_a_minority_holds_no_one_back(count):
    rounds = np.full(count, 100)
    rounds[: count // 2] = 0
    assert median_round(rounds, np.arange(count)) == 100


@pytest.mark.parametrize(
    ("settings", "words"),
    [
        ({"loss": "quantile", "quantile": 1.0}, "between 0 and 1"),
        ({"quantile": 0.9}, "needs --loss quantile"),
        ({"l1": -1.0}, "--l1"),
        ({"tol": float("nan")}, "--tol"),
        ({"constraint": "box:2,1"}, "LOW below HIGH"),
        ({"constraint": "ball:1", "l1": 1.0}, "ball"),
        ({"method": "plain"}, "needs --step"),
        ({"memory": "buffer"}, "--method plain"),
    ],
)
def test_bad_settings_name_their_flag(settings, words):
    with pytest.raises(InputError, match=words):
        check_settings(Settings(**settings))


def imports_of(path):
    for statement in ast.walk(ast.parse(path.read_text())):
        if isinstance(statement, ast.Import):
            yield from (alias.name for alias in statement.names)
        elif isinstance(statement, ast.ImportFrom):
            yield statement.module


def test_the_core_has_no_socket_clock_file_or_randomness():
    pure = [path for layer in CORE for path in (ROOT / "daeron_node" / layer).rglob("*.py")]
    for path in [*pure, *(ROOT / "coordinator" / f"{it}.py" for it in ("registry", "roster", "switchboard"))]:
        used = {name.split(".")[0] for name in imports_of(path)}
        assert not used & {"zmq", "socket", "time", "datetime", "os", "pathlib", "random", "secrets"}, path
        # A generator with a given seed replays exactly.
        seeded = re.sub(r"np\.random\.default_rng\((?!\)|None)", "", path.read_text())
        assert "np.random" not in seeded.replace("np.random.Generator", "")


def test_a_node_imports_nothing_heavy():
    program = "import sys, daeron.cli.node; print(*sys.modules)"
    loaded = subprocess.run(
        [sys.executable, "-c", program], capture_output=True, text=True, check=True
    ).stdout
    assert "zmq" in loaded.split()
    assert not {"scipy", "pandas", "matplotlib", "sklearn", "prometheus_client"} & set(loaded.split())
