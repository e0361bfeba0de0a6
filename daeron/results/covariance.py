"""The covariance of a model's estimates, and the errors of sums of them."""

import math
from typing import NamedTuple

import numpy as np

from daeron.results.coefficients import coefficient_table, has_errors, number_in, part_of
from daeron_node.arrays import Floats
from daeron_node.errors import InputError
from daeron_node.protocol.statistics import MOST_COVARIANCES
from daeron_node.records.model import Model

_ROUNDING = 1e-13  # a variance under this share of its terms has under three digits left


class Estimates(NamedTuple):
    """In the order of the coefficient table. One that is fixed at 0 has no variance."""

    names: list[str]
    values: Floats
    covariance: Floats  # NaN for what is not identified

    def of(self, names: list[str]) -> "Estimates":
        """Without the cells of an interaction that are fixed at 0, which the table lacks."""
        places = {name: place for place, name in enumerate(self.names)}
        names = [name for name in names if name in places]
        chosen = [places[name] for name in names]
        return Estimates(names, self.values[chosen], self.covariance[np.ix_(chosen, chosen)])

    def errors_of(self, weights: Floats) -> Floats:
        """Of the sums that the lines of `weights` give. NaN where one needs what is not identified."""
        covariance = np.nan_to_num(self.covariance)
        variances = np.einsum("ij,ij->i", weights @ covariance, weights)
        is_rounding = variances < _ROUNDING * (np.abs(weights) @ np.sqrt(covariance.diagonal().clip(0))) ** 2
        is_unknown = weights[:, np.isnan(self.covariance.diagonal())].any(axis=1)
        return np.sqrt(np.where(is_rounding | is_unknown, math.nan, variances))


def has_covariance(model: Model) -> bool:
    return has_errors(model) and isinstance(model.details.get("covariance"), dict)


def estimates_of(model: Model) -> Estimates:
    """Raises InputError if the model has no covariance."""
    if not has_covariance(model):
        reason = model.details.get("no_errors") or (
            f"it is kept for up to {MOST_COVARIANCES} coefficients, and not by earlier releases"
        )
        raise InputError(f"the model has no covariance matrix: {reason}")
    stored, rows = model.details["covariance"], coefficient_table(model)
    is_known = np.array([row.name in stored for row in rows], dtype=bool)
    is_fixed = np.array(
        [not row.estimate and not row.note.startswith("not identified") for row in rows], bool
    )
    names = [row.name for row in rows]
    covariance = np.zeros((len(rows), len(rows)))
    for place in np.flatnonzero(is_known):
        line = part_of(stored, names[place], dict)
        covariance[place, is_known] = [number_in(line, names[other]) for other in np.flatnonzero(is_known)]
    is_unknown = ~is_known & ~is_fixed
    covariance[is_unknown] = math.nan
    covariance[:, is_unknown] = math.nan
    return Estimates(names, np.array([row.estimate for row in rows]), covariance)
