"""The public names, which can never be taken back, and the places where the API must work."""

import inspect
import os
import signal
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import daeron
import daeron.sklearn
from daeron.api.options import KEYWORDS
from tests.support.processes import is_running, wait_until
from tests.support.reference import gap

ESTIMATOR = "fit_intercept=True, constraint=None, nodes=None, tol=None, max_rounds=100000"
SIGNATURES = {
    daeron.fit: "(data, y=None, *, nodes=None, split='shuffle', seed=0, seconds=None, out=None, "
    "start=None, callback=None, **options)",
    daeron.connect: "(join, secret_file=None, *, socks='', insecure=False)",
    daeron.describe: "(data, *, by=None, **options)",
    daeron.Consortium.describe: "(self, *, by=None, seconds=None, **options)",
    daeron.load: "(path)",
    daeron.File: "(path, *, format=None, encoding=None, sep=None, decimal=None, header=None, skip=0, "
    "names=(), missing=(), missing_in=(), not_missing=(), sheet=None, index_base=None, site=None)",
    daeron.Cluster: "(*, min_nodes=1, out=None, seed=0, **options)",
    daeron.Agent: "(join, *, name, start, secret_file=None, out=None, bind='', advertise='', insecure=False, "
    "wait=30.0)",
    daeron.Agent.push: "(self, subgradient, loss=None)",
    daeron.Agent.link: "(self, names)",
    daeron.Consortium: "(join, consortium, *, key, socks='')",
    daeron.Consortium.fit: "(self, *, seconds=None, **options)",
    daeron.Cluster.add: "(self, data, y=None, *, name=None)",
    daeron.Cluster.update: "(self, name, data, y=None)",
    daeron.Cluster.kill: "(self, name)",
    daeron.Cluster.stop: "(self, name)",
    daeron.Cluster.restart: "(self, name)",
    daeron.Cluster.freeze: "(self, name)",
    daeron.Cluster.thaw: "(self, name)",
    daeron.Cluster.play: "(self, churn, seconds=None)",
    daeron.Cluster.wait: "(self, seconds=None)",
    daeron.Model.predict: "(self, data, *, offset=None, exposure=None)",
    daeron.Model.probability: "(self, data, *, offset=None, exposure=None)",
    daeron.Model.save: "(self, path)",
    daeron.sklearn.DaeronRegressor: "(loss='lad', *, quantile=0.5, huber_delta=1.0, l1=0.0, l2=0.0, "
    + f"{ESTIMATOR})",
    daeron.sklearn.DaeronClassifier: "(loss='logistic', *, l1=0.0, l2=0.0001, "
    + f"{ESTIMATOR}, class_weight=None)",
}
NAMES = {
    daeron: "Agent Cluster Connection Consortium ConvergenceWarning DaeronError File InputError Method Model "
    "connect describe fit load survival",
    daeron.Connection: "close model models status wait",
    daeron.sklearn: "DaeronClassifier DaeronRegressor",
    daeron.Cluster: "add close freeze history kill nodes play restart stop thaw update wait",
    daeron.Model: "coef compare converged covariance estimated_gap features gap_proven history intercept "
    "intervals labels loss members predict probability save statistics std_error summary test to_csv "
    "to_frame",
}


def test_signatures():
    for function, expected in SIGNATURES.items():
        parameters = [p.replace(annotation=p.empty) for p in inspect.signature(function).parameters.values()]
        assert str(inspect.Signature(parameters)) == expected


def test_the_public_names_are_these_and_are_documented():
    manual = (Path(__file__).parents[2] / "docs" / "python.md").read_text()
    for owner, expected in NAMES.items():
        names = getattr(owner, "__all__", vars(owner))
        assert sorted(name for name in names if not name.startswith("_")) == expected.split()
        assert [n for n in expected.split() if f"`{n}" not in manual and f"daeron.{n}" not in manual] == []


def test_the_released_keywords_stay_and_every_keyword_is_documented():
    released = (
        "churn columns constraint delay_ms drop errors exposure holdout huber_delta intercept keep_departed "
        "l1 l2 lose loss max_rounds method objective offset quantile reference require step target text "
        "timeout tol topology weights"
    )
    assert set(released.split()) <= set(KEYWORDS)
    manual = (Path(__file__).parents[2] / "docs" / "python.md").read_text()
    assert [keyword for keyword in KEYWORDS if f"`{keyword}`" not in manual] == []


def test_importing_daeron_imports_no_numpy(python):
    assert (
        python("import sys, daeron; print('numpy' in sys.modules, 'fit' in dir(daeron))").stdout
        == "False True\n"
    )


def test_a_script_needs_no_guard_and_may_have_its_own_coordinator(python, tmp_path):
    (tmp_path / "coordinator.py").write_text("MINE = 'mine'\n")
    script = """
import os, resource, coordinator, daeron
resource.setrlimit(resource.RLIMIT_NOFILE, (2048, resource.getrlimit(resource.RLIMIT_NOFILE)[1]))
many_open_files = [os.dup(0) for _ in range(1100)]
model = daeron.fit([[0], [1], [2]], [1, 3, 5], loss="squared")
print(coordinator.MINE, round(model.coef[0], 6))
"""
    done = python(script, env=os.environ | {"PYTHONPATH": str(tmp_path)}, stdin=subprocess.DEVNULL)
    assert (done.stdout, done.stderr) == ("mine 2.0\n", "")


def test_fits_run_side_by_side_in_threads(rows):
    X, y = rows
    with ThreadPoolExecutor(3) as pool:
        models = list(pool.map(lambda factor: daeron.fit(X, factor * y, nodes=2), [1, 2, 3]))
    for factor, model in enumerate(models, 1):
        assert gap(X, factor * y, [model.intercept, *model.coef]) < 1e-3


def test_a_fork_of_the_caller_neither_ends_the_cluster_nor_holds_it_open(python):
    script = """
import os, sys, daeron
cluster = daeron.Cluster(loss="squared")
cluster.add([[0], [1], [2]], [1, 3, 5])
if not os.fork():
    sys.exit()
os.wait()
cluster.restart("node-0")
reader, writer = os.pipe()
if not os.fork():
    os.close(writer), os.read(reader, 1), os._exit(0)
print(cluster.wait().converged)
cluster.close()
"""
    assert python(script).stdout == "True\n"


def test_the_nodes_end_when_the_caller_is_killed(tmp_path):
    script = """
import daeron, time
cluster = daeron.Cluster()
cluster.add([[0], [1]], [1, 3])
print(cluster.nodes["node-0"], flush=True)
time.sleep(100)
"""
    environment = os.environ | {"TMPDIR": str(tmp_path)}
    with subprocess.Popen([sys.executable, "-c", script], stdout=subprocess.PIPE, env=environment) as caller:
        node = int(caller.stdout.readline())
        assert is_running(node)
        caller.send_signal(signal.SIGKILL)
    wait_until(lambda: not is_running(node))
