"""How the model follows the nodes as they crash, leave, come back and join.

Each site's rows have a slope of their own, so every change of nodes moves the optimum. After each change the
cluster's loss is compared with the least that NumPy finds on the rows of the running nodes.
"""

import time

import numpy as np

import daeron

random = np.random.default_rng(0)
sites = {}
for number, name in enumerate("abcdef"):
    X = random.normal(size=(300, 3))
    sites[name] = X, X @ [number, -2.0, 0.5] + 10 + random.normal(size=300)


def least_loss(names):
    X, y = (np.concatenate(parts) for parts in zip(*(sites[name] for name in names), strict=True))
    design = np.column_stack((np.ones(len(y)), X))
    return np.mean((y - design @ np.linalg.lstsq(design, y, rcond=None)[0]) ** 2) / 2


def settle(cluster, change):
    began = time.monotonic()
    model = cluster.wait()
    seconds, names = time.monotonic() - began, sorted(cluster.nodes)
    gap = model.loss / least_loss(names) - 1
    print(f"{change:<10} {''.join(names):<7} {model.coef[0]:7.3f} {seconds:8.2f} {gap:9.1e}")


print("change     nodes     slope  seconds  true gap")
with daeron.Cluster(loss="squared", min_nodes=5) as cluster:
    for name in "abcde":
        cluster.add(*sites[name], name=name)
    settle(cluster, "start")
    cluster.kill("e")
    settle(cluster, "e crashes")
    cluster.stop("d")
    settle(cluster, "d leaves")
    cluster.restart("e")
    settle(cluster, "e is back")
    cluster.add(*sites["f"], name="f")
    settle(cluster, "f joins")

# pandas.DataFrame(history).groupby("node").plot(x="time", y="network_loss") draws it.
history = cluster.history()
print(f"{len(history)} loss lines from {len({line['node'] for line in history})} nodes")
