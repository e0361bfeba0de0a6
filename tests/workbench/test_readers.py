"""Graphs, traces and models of churn, without any process."""

import gzip
import random
import re

import numpy as np
import pytest

from daeron.churn.models import model_trace, plan_churn
from daeron.churn.trace import Change, members_over_time, plan_trace, read_trace
from daeron.cli import run_command
from daeron.cli.parser import parse
from daeron.text.graphs import read_topology, split_warning
from daeron_node.errors import InputError
from daeron_node.membership.topology import neighbours

NAMES = [f"node-{number}" for number in range(16)]
GRAPH = "node-0 node-1\nnode-1 node-2\n"
TRACE = "time,node,event\n0.5,node-1,kill\n1.5,node-1,join\n"


def saved(tmp_path, content, name="file"):
    (tmp_path / name).write_bytes(content if isinstance(content, bytes) else content.encode())
    return str(tmp_path / name)


@pytest.mark.parametrize(
    "content",
    [
        GRAPH,
        "# mine\n\nnode-1   node-0  # twice\nnode-0\tnode-1\nnode-2 node-1",
        "\ufeffsource,target\r\nnode-0,node-1\r\nnode-1,node-2\r\n,\r\n",
        'sep=;\nFrom;To\n"node-0";"node-1"\nnode-1;node-2;\n',
        GRAPH.replace("\n", " {}\n"),
        GRAPH.encode("utf-16"),
        gzip.compress(GRAPH.encode(), mtime=0),
    ],
)
def test_a_graph_however_it_was_saved(tmp_path, content):
    graph = read_topology(saved(tmp_path, content))
    assert graph.links == (("node-0", "node-1"), ("node-1", "node-2"))
    assert [neighbours(graph.kind, tuple(NAMES[:3]), slot, graph.links) for slot in range(3)] == [
        [1],
        [2, 0],
        [1],
    ]


@pytest.mark.parametrize(
    "content",
    [
        TRACE,
        "1.5 node-1 JOIN\n5e-1 node-1 Kill",
        "My trace\nEvent;Time;Node\nkill;0,5;node-1\njoin;1,5;node-1\n",
        TRACE.replace(",", "\t").encode("utf-16"),
    ],
)
def test_a_trace_however_it_was_saved(tmp_path, content):
    plan = plan_churn(saved(tmp_path, content), NAMES, None, 0)
    assert plan == (NAMES, [(0.5, "node-1", "kill"), (1.5, "node-1", "join")])


@pytest.mark.parametrize(
    ("flag", "content", "cause"),
    [
        ("topology", GRAPH + "node-2\n", "line 3: a link is two node names"),
        ("topology", GRAPH + "node-2 node-3 0.5\n", "line 3: a link is two node names"),
        ("topology", "node-0 node-0\n", "line 1: 'node-0' is linked to itself"),
        ("topology", GRAPH + "\nnode-2 node-8\n", "line 4: there is no node 'node-8'"),
        ("topology", "node-0 ../up\n", "line 1: '../up' is no node name"),
        ("topology", "# nothing\n", "has no links"),
        ("churn", "", "is empty"),
        ("churn", TRACE + "soon,node-1,kill\n", "line 4: the time is a number"),
        ("churn", TRACE + "nan,node-1,kill\n", "line 4: the time is a number"),
        ("churn", TRACE + "2,node-1,die\n", "line 4: the event is one of"),
        ("churn", TRACE + "2,lyon,kill\n", "line 4: there is no node 'lyon'"),
        ("churn", TRACE + "2,node-1,thaw\n", "line 4: thaw can't happen to node-1"),
        ("churn", TRACE + "2,node-1\n", "line 4: a change is a time, a node and an event"),
        ("churn", "".join(f"1,{name},kill\n" for name in NAMES[:8]), "ends with no node running"),
    ],
)
def test_a_bad_file_gets_one_message_with_its_line(tmp_path, capsys, flag, content, cause):
    assert run_command(["run", f"--{flag}", saved(tmp_path, content), "--out", str(tmp_path / "out")]) == 2
    (message,) = capsys.readouterr().err.splitlines()
    assert cause in message and str(tmp_path / "file") in message and not (tmp_path / "out").exists()


@pytest.mark.parametrize(
    ("words", "cause"),
    [
        ("--topology rnig", "must be one of random"),
        ("--topology regular:1", "a degree from 2"),
        ("--topology geometric:nan", "a radius from 0"),
        ("--topology ring:2", "must be one of random"),
        ("--churn absent.csv", "a file that exists"),
        ("--churn poisson:rat=1", "takes rate="),
        ("--churn bernoulli:p=2", "p needs a number from 0 to 1"),
        ("--churn mass:how=vanish", "how is one of kill"),
        ("--churn mass --kills 2", "takes the place of --kills"),
    ],
)
def test_a_bad_name_says_what_would_do(tmp_path, capsys, words, cause):
    assert run_command(["run", *words.split(), "--out", str(tmp_path / "out")]) == 2
    assert cause in capsys.readouterr().err


def test_damaged_files_are_read_or_refused_and_nothing_else(tmp_path):
    chance, outcomes = random.Random(0), set()
    pieces = [
        b"",
        b'"',
        b"'",
        b"\0",
        b"\xff",
        b"\xff\xfe",
        b"\x1f\x8b",
        b"PK\3\4",
        b"\r",
        b"\n",
        b"#",
        b"{}",
        b"inf",
    ]
    pieces += [b",", b";", b"\t", b" ", b"|", b"-", b"1e999", b"time,node,event\n", b"sep=", b"9" * 5000]
    for turn in range(1500):
        content = bytearray((GRAPH, TRACE)[turn % 2].encode())
        for _ in range(chance.randint(1, 4)):
            at = chance.choice([0, *range(len(content) + 1)])
            content[at : at + chance.randrange(4)] = chance.choice([*pieces, chance.randbytes(2)])
        path = saved(tmp_path, bytes(content))
        try:
            plan_trace(read_trace(path), NAMES) if turn % 2 else read_topology(path)
            outcomes.add((turn % 2, "read"))
        except InputError as error:
            assert path in str(error) and len(str(error)) < 600, bytes(content)
            outcomes.add((turn % 2, "refused"))
    assert len(outcomes) == 4


def test_a_graph_in_parts_gets_a_warning():
    links = [("node-0", "node-1"), ("node-1", "node-2")]
    assert not split_warning(links, NAMES[:3])
    assert re.search("3 parts.*'node-3', 'node-4'", split_warning(links, NAMES[:5]))
    assert "2 parts" in split_warning(links, ["node-0", "node-2"])


def test_a_node_whose_first_change_is_a_join_starts_absent():
    changes = [Change(0, "node-0", "leave"), Change(2, "node-1", "join"), Change(0, "node-2", "join")]
    assert plan_trace([("", change) for change in changes], NAMES[:4]) == (NAMES[2:4], [changes[1]])


def test_a_job_file_finds_its_graph_and_trace_beside_it(tmp_path):
    args = parse(["run", "--job", saved(tmp_path, 'topology = "g.txt"\nchurn = "poisson:rate=1"')])[1]
    assert (args.topology, args.churn) == (str(tmp_path / "g.txt"), "poisson:rate=1")


@pytest.mark.parametrize("model", ["bernoulli:p=0.6", "poisson:stay=0.1,how=freeze", "mass:share=1,down=1"])
def test_a_models_trace_is_seeded_and_valid_and_leaves_a_node(model):
    trace = model_trace(model, NAMES[:3], 50, seed=1)
    assert trace == model_trace(model, NAMES[:3], 50, seed=1) != model_trace(model, NAMES[:3], 50, seed=5)
    plan = plan_trace([("", change) for change in trace], NAMES[:3])
    assert plan.changes == trace and all(dict(members_over_time(plan)).values())


def test_bernoulli_flips_come_at_their_rate():
    assert len(model_trace("bernoulli:p=0.1,period=0.1", NAMES, 300, 0)) == pytest.approx(4800, rel=0.05)


@pytest.mark.parametrize(("tail", "median"), [("", 2 * np.log(2)), (",tail=2", 2**0.5)])
def test_poisson_arrivals_and_stays_have_their_laws(tail, median):
    trace, came, stays = model_trace(f"poisson:rate=3,stay=2{tail}", NAMES, 2000, 0), {}, []
    for time, node, event in trace:
        if event == "join":
            came[node] = time
        else:
            stays.append(time - came.get(node, 0))
    assert len(stays) == pytest.approx(6000, rel=0.05) and np.mean(stays) == pytest.approx(2, rel=0.1)
    assert np.median(stays) == pytest.approx(median, rel=0.05) and (min(stays) >= 1) == bool(tail)
