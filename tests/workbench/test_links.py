"""Links that a trace cuts and restores, on each driver."""

import numpy as np
import pytest

import daeron
from daeron.churn.trace import plan_trace, read_trace
from daeron.cli.study_worker import Worker
from daeron_node.errors import InputError
from tests.support.processes import read_log, write_csv
from tests.support.reference import gap


@pytest.fixture
def sites(tmp_path):
    chance = np.random.default_rng(0)
    X, y = chance.normal(size=(60, 2)), chance.normal(size=60) + np.repeat([1, 5], 30)
    return X, y, [str(write_csv(tmp_path / f"{at}.csv", X[at:][:30], y[at:][:30])) for at in (0, 30)]


@pytest.mark.parametrize("driver", [{}, {"lock-step": "graph"}])
def test_in_a_study_the_nodes_part_while_their_link_is_cut(sites, tmp_path, driver):
    def last_gap(trace):
        (tmp_path / "trace.csv").write_text(trace)
        flags = {"method": "dgd", "step": 0.03, "loss": "squared", "timeout": 0.2, "seconds": 2.5}
        return Worker().run("", flags | driver | {"churn": str(tmp_path / "trace.csv")}, sites[2], 0, "")[
            "instant_gap"
        ]

    cut = "0.1,node-0:node-1,cut\n"
    assert last_gap(cut) > 1 and last_gap(cut + "0.5,node-1:node-0,link\n") < 0.1


def test_real_nodes_part_and_merge(sites, tmp_path):
    X, y, files = sites
    churn = [(0.1, "node-0:node-1", "cut"), (2.5, "node-0:node-1", "link")]
    model = daeron.fit(files, churn=churn, timeout=0.5, out=tmp_path / "out")
    assert len(model.members) == 2 and gap(X, y, np.append(model.intercept, model.coef)) < 1e-6
    for name in model.members:
        sizes = [line["nodes"] for line in read_log(tmp_path / "out" / "logs" / f"{name}.jsonl", "group")]
        assert 1 in sizes[sizes.index(2) :]
    assert [change[1:] for _, change in read_trace(str(tmp_path / "out" / "churn.csv"))] == [
        it[1:] for it in churn
    ]


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("1,a,cut", "needs two nodes"),
        ("1,a:a,cut", "needs two nodes"),
        ("1,a:c,cut", "no node 'c'"),
        ("1,a:b,link", "not cut"),
        ("1,a:b,cut\n2,b:a,cut", "line 2.*cut already"),
    ],
)
def test_a_bad_link_event_is_named(tmp_path, text, words):
    (tmp_path / "trace.csv").write_text(text)
    with pytest.raises(InputError, match=words):
        plan_trace(read_trace(str(tmp_path / "trace.csv")), ["a", "b"])
