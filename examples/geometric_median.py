"""A custom objective that is no linear model: the point with the least mean distance to all sites' points.

python examples/geometric_median.py
daeron run points.csv --objective examples/geometric_median.py:GeometricMedian
"""

import numpy as np

import daeron


class GeometricMedian:
    def __init__(self, X, y):
        self.points = X  # this node's rows; y is None, since the job has no target

    def value(self, x):
        return np.linalg.norm(x - self.points, axis=1).mean()

    def subgradient(self, x):
        offsets = x - self.points
        distances = np.linalg.norm(offsets, axis=1, keepdims=True)
        # At one of the points its term has a kink, where 0 is a subgradient.
        return (offsets / np.where(distances > 0, distances, 1.0)).mean(axis=0)


def make_sites():
    """Four sensors measure a position near (30, -20). The last is broken."""
    random = np.random.default_rng(0)
    centres = [(30, -20), (30, -20), (30, -20), (900, 400)]
    return [random.normal(centre, 2.0, size=(200, 2)) for centre in centres]


# Each node imports this file to get the class, so the fit must not start on import.
if __name__ == "__main__":
    sites = make_sites()
    model = daeron.fit(sites, objective=f"{__file__}:GeometricMedian", tol=1e-6)
    print("mean  ", *np.vstack(sites).mean(axis=0).round(3))
    print("median", *model.coef.round(3))
