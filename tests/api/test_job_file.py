import os

import pytest

from daeron.cli.flags import settings_from
from daeron.cli.parser import parse
from daeron_node.errors import InputError


@pytest.fixture
def read(tmp_path, monkeypatch):
    def read(text, *words, command="run", encoding="utf-8", **variables):
        for name in list(os.environ):
            if name.startswith("DAERON_"):
                monkeypatch.delenv(name)
        for name, value in variables.items():
            monkeypatch.setenv(name, value)
        (tmp_path / "job.toml").write_text(text, encoding)
        return parse([command, "--job", str(tmp_path / "job.toml"), *words])[1]

    return read


def test_flags_override_the_environment_which_overrides_the_file(read):
    args = read("l1 = 1\nl2 = 1\ntol = 0.1\n", "--l1=3", DAERON_L1="2", DAERON_L2="2", DAERON_TOL="")
    assert (args.l1, args.l2, args.tol) == (3, 2, 0.1)


def test_one_file_serves_every_command(read, tmp_path):
    text = 'loss = "huber"\nhuber_delta = 2\njoin = "h:1"\nout = "all"\n[coordinator]\nbind = "h:1"\n'
    text += '[node]\nout = "mine"\n'
    coordinator, node = read(text, command="coordinator"), read(text, "--name", "a", command="node")
    assert (coordinator.bind, coordinator.huber_delta, coordinator.out) == ("h:1", 2, str(tmp_path / "all"))
    assert (node.bind, node.join, node.out) == ("", "h:1", str(tmp_path / "mine"))
    assert read(text, command="status").join == "h:1"


def test_paths_start_at_the_file(read, tmp_path):
    text = 'files = ["a.csv", "/b.csv"]\nobjective = "f.py:F"\nsecret_file = ""\n'
    args = read(text)
    assert args.files == [str(tmp_path / "a.csv"), "/b.csv"] and args.objective == f"{tmp_path}/f.py:F"
    assert args.secret_file == ""
    assert read(text, "c.csv").files == ["c.csv"]
    assert read('data = "d.csv"').files == [str(tmp_path / "d.csv")]


def test_lists_switches_and_awkward_text(read):
    text = """drop = ["a,b", 'say "x"', 7]\nmissing = [-999, "--"]\ntarget = "--out"\nmax_rounds = 1e6\n"""
    args = read(text + "intercept = false\nheader = false\n")
    assert (args.drop, args.missing, args.target) == (("a,b", 'say "x"', "7"), ["-999", "--"], "--out")
    assert args.header == "no" and args.max_rounds == 10**6 and not settings_from(args).intercept
    assert read(text, "--missing", "x").missing == ["x"]
    assert settings_from(read("intercept = false", DAERON_NO_INTERCEPT="off")).intercept


def test_the_coordinator_learns_only_that_the_loss_is_custom(read):
    args = read('objective = "m:C"\nbind = ":1"\nout = "o"\n', command="coordinator")
    assert settings_from(args).loss == "custom"


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
def test_as_editors_save_it(read, encoding):
    assert read('target = "größe"\r\n', encoding=encoding).target == "größe"


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("taget = 'y'", "unknown key 'taget'; did you mean 'target'"),
        ("intercep = false", "did you mean 'intercept'"),
        ("[nodes]\nname = 'a'", "did you mean 'node'"),
        ("[node]\nloss = 'lad'", r"\[node\] 'loss'.*daeron node has no --loss"),
        ("zzz = 1", "unknown key 'zzz'"),
        ("loss = 'lasso'", "job.toml: loss must be one of lad"),
        ("nodes = 2.5", "job.toml: nodes.*whole number"),
        ("l1 = [1, 2]", "l1 takes one value"),
        ("target = ['a']", "target takes one value"),
        ("out = ['a']", "out takes one value"),
        ("target = true", "target can't be true"),
        ("drop = [['a']]", "drop can't"),
        ("resume = 'maybe'", "true or false"),
        ("intercept = 'no'", "true or false"),
        ("max_rounds = 1\nmax-rounds = 2", "twice"),
        ('out = "a\\u0000"', "can't"),
        ("loss = lad", "not valid TOML.*line 1"),
        ("#" * 2**20 + "\n", "limit of 1 MiB"),
    ],
    ids=lambda text: text[:20],
)
def test_mistakes_name_their_place(read, text, message):
    with pytest.raises(InputError, match=message):
        read(text)


def test_a_bad_variable_is_named(read):
    with pytest.raises(InputError, match="DAERON_NODES"):
        read("", DAERON_NODES="many")
