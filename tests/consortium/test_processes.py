"""Refusals and restarts, with real processes and sockets."""

import contextlib
import json
import os
import signal
import threading
from types import SimpleNamespace

import pandas as pd
import pytest

from coordinator.consortium_server import ConsortiumServer
from daeron import DaeronError, InputError
from daeron.cli import run_command
from daeron.remote.asking import read_agreement
from daeron_node.consortium.messages import Letter, Signed
from daeron_node.runtime.addresses import bind, parse_address
from daeron_node.runtime.consortium_files import read_key
from tests.consortium.processes import Study
from tests.consortium.studies import COLUMNS, FEATURES, errors_off, glm, hospitals, sm
from tests.support.processes import daeron, wait_until

FRAMES = hospitals({"a": 60, "b": 40, "c": 90})
FRAMES["b"].loc[0, "ward"] = "burns"
POOLED = pd.concat(FRAMES.values(), ignore_index=True)
CRUDE = ["--target", "died", "--loss", "logistic", "--columns", "age,sex"]


@pytest.fixture(scope="module")
def study(tmp_path_factory):
    folder = tmp_path_factory.mktemp("study")
    for name, frame in FRAMES.items():
        frame.to_csv(folder / f"{name}.csv", index=False)
    study = Study(folder, {name: folder / f"{name}.csv" for name in FRAMES}, COLUMNS, strangers=["stranger"])
    with contextlib.closing(study):
        for name in FRAMES:
            study.site(name)
        study.hub()
        yield study


@pytest.fixture
def ask(study, capsys, tmp_path):
    """The command in this process. Gives its status, and what it said."""

    def ask(*words, key="statistics", file=None):
        flags = [*study.flags(key, file), "--out", tmp_path, "--seconds", 60, *words]
        return run_command(["ask", "fit", *map(str, flags)]), capsys.readouterr().err

    study.analyst().fit(target="cost", loss="squared", columns=["age"], seconds=60)  # all are there
    return ask


def test_an_unknown_key_and_a_key_of_another_role(study, ask):
    status, said = ask(*CRUDE, key="stranger")
    assert status == 2 and "doesn't list this key" in said
    own_copy = study.write("own", study.document | {"analysts": {"stranger": str(study.keys["stranger"])}})
    status, said = ask(*CRUDE, key="stranger", file=own_copy)
    assert status == 2 and "refused this key" in said
    study.wait_for_words("hub", "its key is not in the consortium file")
    assert "belongs to the site 'a'" in ask(*CRUDE, key="a")[1]
    done = daeron(
        "site", *study.flags("statistics"), "--data", study.files["a"], "--out", study.folder / "posed"
    )
    assert done.returncode == 2 and "belongs to the analyst" in done.stderr


def test_an_altered_file_is_told_in_what_it_differs(study, ask):
    altered = study.document | {"rules": {"min-count": 1}, "columns": COLUMNS | {"patient": {}}}
    status, said = ask(*CRUDE, file=study.write("altered", altered))
    assert status == 2 and "min-count is 1 here and 3 there" in said and "'patient' is only here" in said
    impostor = study.write("impostor", study.document | {"coordinator": str(study.keys["stranger"])})
    status, said = ask(*CRUDE, file=impostor)
    assert status == 2 and "doesn't hold the coordinator's key" in said


@pytest.mark.parametrize(
    ("columns", "words"),
    [("patient", "'patient' is not declared"), ("ward", "min-count: the column 'ward' has")],
)
def test_an_undeclared_column_and_a_level_with_one_row(study, ask, tmp_path, columns, words):
    status, said = ask("--target", "cost", "--columns", columns)
    assert status == 2 and words in said and "burns" not in said and not os.listdir(tmp_path)
    for name in FRAMES:
        wait_until(lambda: any(words in line["reason"] for line in study.audit(name, "refused")))  # noqa: B023


def test_an_analysis_outlasts_the_death_of_each_party(study, tmp_path):
    study.analyst().fit(target="cost", loss="squared", columns=["age"], seconds=60)
    study.processes["b"].send_signal(signal.SIGSTOP)
    asking = study.start("statistics", "ask", "fit", *study.flags("statistics"), *CRUDE, "--out", tmp_path)
    study.wait_for_words("statistics", "waiting for b")
    for name in ("a", "hub", "b"):
        assert asking.poll() is None and not os.listdir(tmp_path)
        study.end(name)
        study.start(name)
    assert asking.wait(60) == 0
    model = json.loads((tmp_path / "model.json").read_text())
    assert max(errors_off(model, glm(POOLED, "died", sm.families.Binomial(), FEATURES[:2]))) < 1e-4


def test_a_file_that_changes_by_one_row_is_noticed_and_refused(study, ask):
    try:
        FRAMES["c"][1:].to_csv(study.files["c"], index=False)
        status, said = ask(*CRUDE)
        assert status == 2 and "differ from those of an earlier result" in said
        FRAMES["c"].assign(kg=FRAMES["c"].kg * 3).to_csv(study.files["c"], index=False)
        status, said = ask(*CRUDE)
        assert status == 2 and "values in 'kg'" in said
        assert "outside the range" in study.audit("c", "withheld")[-1]["reason"]
    finally:
        FRAMES["c"].to_csv(study.files["c"], index=False)
    assert ask(*CRUDE)[0] == 0


@contextlib.contextmanager
def wayward_hub(study, folder, alter):
    """In place of the coordinator, one in a thread that delivers `alter(site, message)`."""
    study.end("hub")
    server = ConsortiumServer(read_agreement(study.file), read_key(study.key("hub")), folder, [].append)
    board, deliver = server.switchboard, server.switchboard.deliver

    def altered(route, message):
        name = next((name for name, seat in board.seats.items() if seat.route == route), "")
        return all([deliver(route, each) for each in alter(name, message)])  # noqa: C419

    board.deliver = altered
    bind(server.router, parse_address(study.join, "--bind"))
    ending = SimpleNamespace(requested=False, descriptors=[])
    thread = threading.Thread(target=server.serve, args=(ending,))
    thread.start()
    try:
        wait_until(lambda: len(board.seats) == len(FRAMES))
        yield
    finally:
        ending.requested = True
        thread.join()
        server.close()
        study.start("hub")


def test_a_replayed_question_and_one_for_only_some_sites(study, tmp_path):
    recorded, mode = [], "record"

    def alter(name, message):
        if name != "b" or not isinstance(message, Signed | Letter):
            return [message]
        if mode == "record":
            recorded.append(message)
            return [message]
        return recorded[:2] if isinstance(message, Signed) else []

    with wayward_hub(study, tmp_path, alter):
        study.analyst().fit(target="cost", loss="squared", columns=["kg"], seconds=60)
        wait_until(lambda: study.audit("b")[-1]["event"] == "released")
        mode, lines = "replay", {name: len(study.audit(name)) for name in FRAMES}
        with pytest.raises(DaeronError, match=r"no result .* waiting for .*b") as raised:
            study.analyst().fit(target="cost", loss="squared", columns=["kg"], seconds=2)
    assert not isinstance(raised.value, InputError)
    (refused,) = study.audit("b")[lines["b"] :]
    assert refused["event"] == "refused" and "a request is a replay" in refused["reason"]
    for name in "ac":
        wait_until(lambda: study.audit(name)[-1]["event"] == "abandoned")  # noqa: B023
        assert study.audit(name)[-1]["exchanges"] == 1


def test_a_removed_key(study, ask):
    replaced = study.document | {"analysts": {"other": str(study.keys["stranger"])}}
    study.end("hub")
    flags = ["--consortium", study.write("replaced", replaced), "--key", study.key("hub"), "--out", study.out]
    study.start("new hub", "coordinator", "--bind", study.join, *flags)
    status, said = ask(*CRUDE)
    assert status == 2 and "refused this key" in said
    for name in FRAMES:
        assert study.processes[name].wait(30) == 2
        assert "the analyst 'statistics' is only here" in study.output(name)
    assert study.end("new hub", number=signal.SIGTERM) == [0]
    for name in ("hub", *FRAMES):
        study.start(name)
