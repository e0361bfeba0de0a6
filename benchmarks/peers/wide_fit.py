"""Another library's time to reach an objective value on pooled sparse rows. It prints one line of JSON.

    python wide_fit.py sklearn|spark|skglm FOLDER PENALTY GOAL

FOLDER holds X.npz and y.npy. Each library is stopped at the first iteration that is good enough, which it
could not know by itself, and neither its start-up nor its loading of the rows counts.
"""

import json
import os
import sys
import time
import warnings
from contextlib import suppress
from unittest import mock

import numpy as np
from scipy import optimize, sparse


class Reached(Exception):
    pass


def sklearn(X, y, l2, goal):
    from sklearn.linear_model import LogisticRegression

    minimize, values = optimize.minimize, []

    def watched(function, *args, **options):
        def value(*point):
            found = function(*point)
            values.append(found[0])
            if found[0] <= goal:
                raise Reached
            return found

        return minimize(value, *args, **options)

    began = time.perf_counter()
    with mock.patch.object(optimize, "minimize", watched), suppress(Reached):
        LogisticRegression(C=1 / (l2 * len(y)), tol=0, max_iter=10_000).fit(X, y)
    return time.perf_counter() - began, len(values), min(values)


def spark(X, y, l2, goal):
    os.environ |= {"SPARK_LOCAL_IP": "127.0.0.1", "PYSPARK_PYTHON": sys.executable}
    from pyspark.ml.classification import LogisticRegression
    from pyspark.ml.linalg import SparseVector
    from pyspark.sql import SparkSession

    settings = {"spark.ui.enabled": "false", "spark.driver.host": "127.0.0.1", "spark.driver.memory": "4g"}
    session = SparkSession.builder.master("local[*]").config(map=settings).getOrCreate()
    spans = map(slice, X.indptr[:-1], X.indptr[1:])
    vectors = (SparseVector(X.shape[1], X.indices[span], X.data[span]) for span in spans)
    rows = session.createDataFrame(zip(y.tolist(), vectors, strict=True), ["label", "features"]).cache()
    rows.count()
    most, history = 100, [np.inf]
    while min(history) > goal and most <= 1600:  # these fits also warm the JVM up
        model = LogisticRegression(regParam=l2, standardization=False, tol=0, maxIter=most)
        history, most = model.fit(rows).summary.objectiveHistory, 4 * most
    iterations = next((at for at, value in enumerate(history) if value <= goal), len(history) - 1)
    began = time.perf_counter()
    model.setMaxIter(iterations).fit(rows)
    seconds = time.perf_counter() - began
    session.stop()
    return seconds, iterations, history[iterations]


def skglm(X, y, l1, goal):
    from skglm import Lasso

    X = X.tocsc()
    Lasso(l1).fit(X[:1000], y[:1000])  # compiles it
    for tol in 10.0 ** -np.arange(3, 12):
        began = time.process_time()
        model = Lasso(l1, tol=tol, max_iter=1000).fit(X, y)
        seconds = time.process_time() - began
        value = np.mean((model.predict(X) - y) ** 2) / 2 + l1 * np.abs(model.coef_).sum()
        if value <= goal:
            break
    return seconds, model.n_iter_, value


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    name, folder, penalty, goal = sys.argv[1:]
    solver = {"sklearn": sklearn, "spark": spark, "skglm": skglm}[name]
    found = solver(
        sparse.load_npz(f"{folder}/X.npz"), np.load(f"{folder}/y.npy"), float(penalty), float(goal)
    )
    print(json.dumps(list(map(float, found))))
