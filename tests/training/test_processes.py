"""The optimisers with real sockets, a real coordinator and real files."""

import shutil
import subprocess
import sys
from pathlib import Path

import pytest

pytest.importorskip("torch")

import torch

import daeron.torch
from daeron import DaeronError, InputError
from daeron_node.records import weights
from tests.support.processes import read_log, wait_until
from tests.training.digits import make_model, take_step
from tests.training.test_optimizers import vector

ROOT = Path(__file__).parents[2]
SAMPLES = sorted((ROOT / "tests/formats").glob("weights-*"))


def test_the_example_learns_all_digits_though_each_worker_sees_half(job):
    job.coordinator("--loss", "external", "--min-nodes", 2)

    def start(part, steps):
        flags = [job.join, "--part", part, "--parts", 2, "--steps", steps, "--out", job.out]
        command = [sys.executable, ROOT / "examples/train_digits.py", *map(str, flags)]
        job.started.append(subprocess.Popen(command, stdout=subprocess.PIPE, text=True))
        return job.started[-1]

    for process in [start(0, 1500), start(1, 1500)]:
        assert float(process.communicate()[0].split()[-1]) > 0.93 and process.returncode == 0


def test_a_job_shows_its_losses_refuses_another_model_and_resumes_after_a_blackout(job):
    job.coordinator("--loss", "external")
    models = {name: make_model(400) for name in "ab"}
    start = vector(models["a"])

    def join(name, model, out=job.out, method=daeron.torch.Adam):
        return method(model.parameters(), lr=0.01, join=job.join, name=name, out=out)

    with join("a", models["a"]) as a, join("b", models["b"]) as b:
        assert torch.equal(vector(models["b"]), start) and b.members == ["a", "b"]
        with pytest.raises(InputError, match="30,010 parameters"):
            join("c", make_model(8), None)
        with pytest.raises(InputError, match="SGD"):
            join("c", make_model(400), None, daeron.torch.SGD)

        def train():
            take_step(models["a"], a)
            take_step(models["b"], b)
            losses = [node["local_loss"] for node in job.status()["nodes"] if node["name"] in "ab"]
            return losses == [1.5, 1.5]

        for optimizer in (a, b):
            optimizer.step = lambda step=optimizer.step: step(loss=1.5)
        stored = job.out / "state/nodes/b.weights"  # its first may be from before any step was sent
        wait_until(lambda: train() and stored.exists() and weights.from_bytes(stored.read_bytes())[0].steps)
        # What a blackout would leave at this moment.
        early = shutil.copytree(
            job.out / "state/nodes", job.folder / "early", ignore=shutil.ignore_patterns(".*")
        )
        train()
    assert read_log(job.out / "logs/a.jsonl", "loss")[-1]["local_loss"] == 1.5
    with pytest.raises(DaeronError, match="closed"):
        a.step()

    job.end("coordinator")
    job.start("coordinator")
    shutil.copy(early / "b.weights", job.out / "state/nodes")
    again = {name: make_model(400) for name in "ab"}
    with join("b", again["b"]) as b_again:
        assert 0 < b_again.job_steps < a.job_steps and not torch.equal(vector(again["b"]), start)
        with join("a", again["a"]) as a_again:
            assert a_again.job_steps == a.job_steps and torch.equal(vector(again["a"]), vector(models["a"]))
            wait_until(lambda: b_again.job_steps == a.job_steps)


@pytest.mark.parametrize("sample", SAMPLES, ids=lambda folder: folder.name)
def test_a_stored_checkpoint_resumes_also_past_a_damaged_one(sample, job, caplog):
    """The sample is Adam's, after one step of 0.25 from (1, 2, 3) with the gradient (1, -2, 4)."""
    assert SAMPLES[-1].name == f"weights-{weights.FORMAT}"
    job.coordinator("--loss", "external", "--min-nodes", 2)  # so that it is loaded with no group yet
    folder = shutil.copytree(sample, job.folder / "own/state/nodes")
    (folder / "a.weights").rename(folder / "a.weights-prev")
    (folder / "a.weights").write_bytes((sample / "a.weights").read_bytes()[:-1])
    point = torch.nn.Parameter(torch.zeros(3))
    options = {"join": job.join, "name": "a", "out": job.folder / "own"}
    with pytest.raises(InputError, match="is of another model"):
        daeron.torch.SGD([point], **options)
    with daeron.torch.Adam([point], **options) as optimizer:
        assert point.tolist() == pytest.approx([0.75, 2.25, 2.75]) and optimizer.job_steps == 1
        assert optimizer.state[point]["exp_avg_sq"].tolist() == pytest.approx([0.001, 0.004, 0.016])
    assert "is damaged" in caplog.text


def test_importing_daeron_does_not_import_pytorch():
    code = "import sys, daeron, daeron.cli; daeron.Agent; sys.exit('torch' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", code]).returncode == 0
