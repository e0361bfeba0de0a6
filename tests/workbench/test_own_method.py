"""A user's own method, in the simulator and on processes."""

import json
import re
import shutil
from pathlib import Path

import numpy as np
import pytest

from daeron import DaeronError, fit
from daeron.cli.study_file import read_study
from daeron.cli.study_worker import Worker
from daeron.lab.study.store import Store
from daeron_node.protocol import messages as m
from tests.support.processes import daeron, write_csv
from tests.support.reference import gap
from tests.workbench import methods
from tests.workbench.test_baselines import L2, X, Y, world_of

EXAMPLE = Path(__file__).parents[2] / "examples" / "study"
DIFFUSION = f"{EXAMPLE / 'diffusion.py'}:ExactDiffusion"


def study(*words):
    done = daeron("study", *words, "--json")
    assert done.returncode == 0, done.stderr
    return json.loads(done.stdout)["methods"]


def ranking(found):
    return sorted(found, key=lambda name: found[name]["instant_gap"]["median"])


def test_the_example_repeats_itself_and_ranks_alike_on_processes(tmp_path):
    path = shutil.copytree(EXAMPLE, tmp_path / "study") / "study.toml"
    simulated = study(path, "--out", tmp_path / "first")
    path.write_text(re.sub(r"seeds = .*", "", path.read_text()))
    path.write_text(re.sub(r"step = \[.*", f"step = {simulated['dgd']['step']}", path.read_text()))
    store, worker = Store(tmp_path / "first", processes=False), Worker()
    for each in read_study(str(path)).trials:
        assert worker.run("", each.flags, [], each.seed, "") == store.load(each)
    real = study(path, "--out", tmp_path / "real", "--processes", "--workers", 3)
    # This ranks the nodes' own iterates. The default's are still gossiping when its exact model is published.
    assert ranking(simulated) == ["mine", "default", "dgd"]
    assert ranking(real)[-1] == "dgd"  # on a busy machine the other two may change places
    assert simulated["default"]["published_gap"]["median"] < 1e-12


def test_a_class_is_a_keyword_of_fit():
    model = fit(X, Y, loss="squared", nodes=2, method=methods.Descent, tol=5e-3, seconds=30)
    assert model.converged and gap(X, Y, [model.intercept, *model.coef], loss="squared") < 1e-2


def test_a_node_loads_only_what_its_own_flag_names(job):
    data = write_csv(job.folder / "rows.csv", X, Y)
    job.coordinator("--loss", "squared", "--method", DIFFUSION)
    job.node("unnamed", data)
    job.node("other", data, "--method", f"{methods.__file__}:Descent")
    job.node("right", data, "--method", DIFFUSION)
    job.converged(["right"])
    for name in ("unnamed", "other"):
        assert job.processes[name].wait(30) == 2
        assert "--method MODULE:ExactDiffusion" in job.output(name)
    assert b"diffusion.py" not in (job.out / "state" / "coordinator.ckpt").read_bytes()


def method_of(world, name):
    return world.hosts[name].node.role.group.hosted.runner.method


def test_a_newcomer_is_handed_a_peers_state():
    world = world_of("own:Counts", 0.0, methods.Counts)
    world.run(1)
    world.crash("n3")
    world.run(1)
    before = min(method_of(world, f"n{at}").steps for at in range(3))
    world.start("n3")
    world.run(0.5)
    x, steps, matrix = method_of(world, "n3").inherited
    assert 50 < before <= steps <= method_of(world, "n0").steps
    assert (matrix == np.eye(2)).all() and x[1] > 1


def test_a_method_with_a_period_goes_on_past_a_frozen_neighbour():
    world = world_of("own:Sparse", 0.005, methods.Sparse, timeout=60.0)
    world.run(0.2)
    world.pause("n3", 0.5)
    learner = world.hosts["n2"].node.learner
    steps = learner.steps
    world.run(0.5)
    assert 60 < learner.steps - steps <= 101
    world.run(3)
    for host in world.running():
        assert gap(X, Y, host.node.learner.method.point(), loss="squared", l2=L2) < 0.05


@pytest.mark.parametrize(
    "arrays",
    [
        m.Arrays(((4,),), np.zeros(4)),
        m.Arrays(((3,),), np.zeros(2)),
        m.Arrays(((3,), ()), np.zeros(4)),
        m.Arrays(((0, 2**61),), np.zeros(0)),
    ],
)
def test_a_message_of_the_wrong_shapes_is_dropped(arrays):
    world = world_of("own:Descent", 0.0, methods.Descent)
    world.run(0.1)
    node, sender = world.hosts["n3"].node, world.hosts["n2"].node.process.identity
    mailbox = node.role.group.hosted.mailbox
    message = m.MethodMessage(*mailbox.key, mailbox.taken["n2"] + 2, arrays)
    mailbox.held["n2"].pop(message.round, None)
    node.receive(m.Envelope(node.process.job, sender, message), world.now)
    world.run(0.3)
    assert node.process.dropped == 1 and len(world.running()) == 4 and mailbox.round > message.round + 5


def trial(name):
    flags = {"nodes": 2, "seconds": 0.5, "loss": "squared", "method": f"{methods.__file__}:{name}"}
    return Worker().run("", flags, [], 0, "")


@pytest.mark.parametrize(
    ("name", "words"),
    [
        ("Raises", r'(?s)the method Raises failed:.*methods.py", line \d+, in step.*KeyError'),
        ("SendsText", "as a message, not real numbers"),
        ("Grows", "fixed_shapes = False"),
        ("DropsIntercept", "not to 21 numbers"),
        ("Hasty", "the period of"),
        ("Unfinished", "has no method receive"),
        ("Stranger", "not a subclass of daeron.Method"),
        ("Missing", "--method: .* has no class 'Missing'"),
    ],
)
def test_a_bad_method_gets_one_message(name, words):
    with pytest.raises(DaeronError, match=words) as caught:
        trial(name)
    assert "daeron_node" not in str(caught.value)


def test_a_method_that_diverges_is_a_result():
    assert trial("Diverges")["diverged"]
