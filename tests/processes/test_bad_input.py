import socket
import subprocess

import numpy as np
import pytest

from tests.processes.helpers import Sites, expect_optimum, files_in, one_message, start_job, stored_model
from tests.support.processes import DAERON, daeron, wait_until, write_csv
from tests.support.reference import gap, model_vector, objective

TABLE = "size,town,price\n1,a,3\n2,b,5\n3,a,8\n"


@pytest.mark.parametrize(
    ("content", "flags", "words"),
    [
        (None, [], ["data.csv", "no such file"]),
        ("", [], ["data.csv", "empty"]),
        (TABLE, ["--target", "cost"], ["cost", "size", "town", "price"]),
        (TABLE, ["--target", "town"], ["town", "text"]),
        (TABLE, ["--nodes", 4], ["more nodes (4)", "rows (3)"]),
        (TABLE, ["--nodes", 0], ["--nodes"]),
        (TABLE, ["--nodes", 2, "--slow", 3], ["--slow 3"]),
        (TABLE, ["--resume"], ["--out"]),
        (TABLE, ["--nodes", 2, "--secret-file", "absent"], ["absent"]),
        (TABLE, ["--nodes", 2, "--out", "data.csv"], ["data.csv", "--out"]),
    ],
)
def test_run_names_the_cause_and_leaves_nothing(tmp_path, content, flags, words):
    if content is not None:
        (tmp_path / "data.csv").write_text(content)
    one_message(daeron("run", "data.csv", *flags, cwd=tmp_path), *words)
    assert [path.name for path in tmp_path.iterdir()] == ["data.csv"] * (content is not None)


@pytest.mark.parametrize("command", ["run", "coordinator"])
def test_port_in_use(tmp_path, command):
    with socket.create_server(("127.0.0.1", 0)) as holder:
        address = f"127.0.0.1:{holder.getsockname()[1]}"
        one_message(daeron(command, "--bind", address, "--out", tmp_path), address, "in use")


def test_a_node_says_which_coordinator_it_waits_for(job):
    sites = Sites(job.folder, "a")
    job.node("a", sites.path("a"))
    wait_until(lambda: f"waiting for the coordinator at {job.join}" in job.output("a"))
    job.coordinator()
    expect_optimum(job, sites, "a")


def test_a_job_goes_on_past_the_nodes_that_it_refuses(job):
    sites = start_job(job, "ab")
    before = job.status()["nodes"]

    def node(name, data, out):
        return daeron("node", "--join", job.join, "--name", name, "--data", data, "--out", out)

    one_message(node("a", sites.path("b"), job.out), "'a'", "live node")
    one_message(node("a", sites.path("b"), job.folder / "elsewhere"), "'a'", "live node")
    (job.folder / "other.csv").write_text("x0,height,y\n1,2,3\n4,5,7\n")
    one_message(node("c", job.folder / "other.csv", job.out), "columns", "height", "x1")
    one_message(node("../c", sites.path("b"), job.out), "--name")
    after = expect_optimum(job, sites, "ab")["nodes"]
    assert [node["pid"] for node in after] == [node["pid"] for node in before]


@pytest.mark.parametrize("loss", ["lad", "squared"])
@pytest.mark.parametrize("noise", [1, 0])
def test_constant_and_repeated_columns_and_exact_fits(tmp_path, loss, noise):
    chance = np.random.default_rng(0)
    first, second = chance.normal(size=(2, 200))
    X = np.column_stack((first, first, np.full(200, 0.1), np.zeros(200), second))
    y = 3 + 2 * first - second + noise * chance.normal(size=200)
    done = daeron("run", write_csv(tmp_path / "data.csv", X, y), "--loss", loss, "--out", tmp_path / "out")
    assert done.returncode == 0, done.stdout
    model = model_vector(stored_model(tmp_path / "out"), [f"x{column}" for column in range(5)])
    assert gap(X, y, model, loss=loss) < 1e-3 if noise else objective(X, y, model) < 1e-4


def test_a_second_run_leaves_the_first_alone(tmp_path):
    assert daeron("run", "--nodes", 2, cwd=tmp_path).returncode == 0
    first = files_in(tmp_path / "daeron-out")
    one_message(daeron("run", "--out", "daeron-out", cwd=tmp_path), "earlier run", "--resume")
    one_message(daeron("run", "--out", "daeron-out", "--resume", "--loss", "squared", cwd=tmp_path), "--loss")
    assert daeron("run", "--nodes", 2, cwd=tmp_path).returncode == 0
    assert (tmp_path / "daeron-out-2" / "model.json").exists()
    assert files_in(tmp_path / "daeron-out") == first


def test_a_run_that_never_began_does_not_use_up_its_folder(tmp_path):
    one_message(daeron("run", "--objective", "absent:Loss", "--nodes", 1, "--out", tmp_path), "absent")
    assert daeron("run", "--nodes", 1, "--out", tmp_path).returncode == 0


def test_output_that_cannot_be_written_is_one_message(tmp_path):
    command = [*DAERON, "run", "--nodes", "1", "--out", tmp_path]
    with open("/dev/full", "w") as full:
        done = subprocess.run(command, stdout=full, stderr=subprocess.PIPE, text=True, timeout=60)
    one_message(done, "No space left", status=1)
    assert "Exception" not in done.stderr and stored_model(tmp_path)["converged"]
