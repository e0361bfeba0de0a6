"""Cox and negative binomial problems with the hazards of ordinary tables, and a judge that shares no code.

The judge writes each loss out by its definition, and looks for a better model with SciPy and CVXPY.
"""

from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import optimize, special

from tests.support import hazards

LOSSES = ("cox", "negbin")
_MOST_RESTARTS = 4  # of the search that began at zero
_MOST_ROWS = 1000  # the judge holds a number for each pair


class Problem(NamedTuple):
    title: str
    sites: list  # of frames, whose features are x0, x1 and so on
    settings: dict


def generate(seed):
    """The features, the penalties and the sites are those of a Poisson problem."""
    problems = (hazards.generate(seed + 80_000 * skip, ("poisson",)) for skip in range(100))
    counts, loss = next(it for it in problems if len(it.y) <= _MOST_ROWS), LOSSES[seed % 2]
    chance = np.random.default_rng([seed, 12])
    frame = pd.DataFrame(counts.X).add_prefix("x")
    settings, rows = counts.settings | {"loss": loss, "target": "y"}, len(frame)
    if loss == "negbin":
        frame["y"] = chance.poisson(
            counts.y * chance.gamma(shape := chance.choice([0.3, 3, 1e4]), 1 / shape, rows)
        )
    else:
        time = chance.exponential(size=rows) * (counts.y.mean() + 1) / (counts.y + 0.5)
        frame["time"] = np.ceil(time * chance.choice([2, 1e6])) + chance.choice([0, 1.7e9])
        frame["y"] = 1 * (chance.random(rows) < chance.choice([0.2, 0.7, 1]))
        frame.loc[chance.integers(rows), "y"] = 1
        optional = {
            "entry": frame.time - np.ceil(chance.exponential(frame.time.std() + 1, rows)),
            "strata": chance.integers(chance.choice([2, rows // 4]), size=rows),
            "weights": chance.uniform(0.1, 5, rows),
        }
        optional = {name: values for name, values in optional.items() if chance.random() < 0.3}
        frame = frame.assign(**optional)
        settings |= {name: name for name in ("time", *optional)}
    title = f"{seed} {settings} {counts.title.partition('} ')[2]}"
    return Problem(title, [frame.iloc[part] for part in counts.parts], settings)


def cox_terms(sites):
    """For each event, its weight and each row's weight in its risk set. Also each row's weight of events."""
    frame = pd.concat([site.assign(site=at) for at, site in enumerate(sites)])
    frame = frame.assign(
        **{key: it for key, it in (("entry", -np.inf), ("strata", 0), ("weights", 1.0)) if key not in frame}
    )
    site, strata, time, entry, weights, died = (
        frame[key].to_numpy() for key in ("site", "strata", "time", "entry", "weights", "y")
    )
    terms, sets = [], []
    for at, stratum, moment in sorted({*zip(site[died > 0], strata[died > 0], time[died > 0], strict=True)}):
        at_risk = (site == at) & (strata == stratum) & (entry < moment) & (moment <= time)
        tied = at_risk & (time == moment) & (died > 0)
        for gone in np.arange(tied.sum()) / tied.sum():
            terms.append(weights[tied].mean())
            sets.append(weights * (at_risk - gone * tied) / ((1 - gone) * weights[tied].sum()))
    return np.array(terms) / weights.sum(), np.array(sets), weights * died / weights.sum()


def loss_of(problem, theta):
    """From the rows' scores to the mean loss, its gradient in them, and a root of its curvature."""
    if problem.settings["loss"] == "cox":
        terms, sets, events = cox_terms(problem.sites)
        with np.errstate(divide="ignore"):
            logs = np.log(sets)

        def cox(scores):
            scores = (scores - np.median(scores)).astype(float)
            totals = special.logsumexp(logs + scores, axis=1)
            expected = terms @ np.exp(logs + scores - totals[:, None])
            return terms @ totals - events @ scores, expected - events, expected

        return cox
    y = pd.concat(problem.sites).y.to_numpy(np.longdouble)

    def negbin(scores):
        log_sums = np.logaddexp(scores, np.log(np.longdouble(theta)))
        ratios = np.log1p(y / theta) - np.logaddexp(0, scores - np.log(np.longdouble(theta)))
        # So arranged that a count of 9,999,999 costs no digits.
        rests = np.logaddexp(0, np.log(np.longdouble(theta)) - scores) - np.log1p(theta / np.maximum(y, 1))
        losses = y * rests - theta * ratios
        chances = np.exp(scores - log_sums)
        return (
            losses.mean(),
            ((y + theta) * chances - y) / len(y),
            (y + theta) * chances * (1 - chances) / len(y),
        )

    return negbin


def judge(problem, found):
    """A ruling on an incumbent. For `negbin` it is at the fitted theta, as the proof is."""
    settings, X = problem.settings, pd.concat(problem.sites).filter(like="x").to_numpy()
    loss, centre = loss_of(problem, found.statistics.nuisance), np.median(X, axis=0)
    design = np.column_stack((np.ones(len(X)), X - centre)).astype(np.longdouble)
    l1, l2, constraint = settings.get("l1", 0), settings.get("l2", 0), settings.get("constraint", "")
    ours = found.best.astype(np.longdouble)
    ours[0] = (ours[0] + ours[1:] @ centre) * (settings["loss"] != "cox")

    def value(model):
        return loss(design @ model)[0] + l1 * np.abs(model[1:]).sum() + l2 / 2 * model[1:] @ model[1:]

    def smooth(model):
        mean, first, second = loss(design @ model)
        gradient = first @ design + l2 * np.append(0, model[1:])
        return float(mean + l2 / 2 * model[1:] @ model[1:]), gradient.astype(float), second

    with np.errstate(all="ignore"):
        is_bound = bool(constraint)
        search = _bounded_search if is_bound else _whitened_search
        starts = (hazards._feasible(start, constraint) for start in (0 * ours + 1e-9 * is_bound, ours))
        tried = [hazards._feasible(search(smooth, design, start, settings), constraint) for start in starts]
        mine, (cold, warm) = value(ours), np.nan_to_num(list(map(value, tried)), nan=np.inf)
        further = tried[0]
        for again in (_bounded_search, search) * _MOST_RESTARTS:
            if cold > mine * (1 + hazards.TOLERANCE):  # a rounded L1 penalty is slow to settle
                further = hazards._feasible(again(smooth, design, further, settings), constraint)
                cold = np.fmin(cold, value(further))
    rounding = 1e-12 * mine + 1e-15 * (1 + np.median(np.abs(X) @ np.abs(found.best[1:])))
    excess = float(mine - min(cold, warm) - rounding)
    is_outside = np.abs(hazards._feasible(found.best, constraint) - found.best).max() > 1e-9
    if found.verdict == "separable":
        return hazards.Ruling(np.nan, False, wrong=bool(l1 or l2 or mine * len(X) > 0.3), judged=True)
    return hazards.Ruling(
        excess / (float(mine) or 1),
        false_proof=bool(found.proven and excess > found.gap * mine),
        wrong=bool(excess > hazards.TOLERANCE * mine or is_outside),
        judged=bool(cold - mine - rounding <= hazards.TOLERANCE * mine),
    )


def _whitened_search(smooth, design, model, settings):
    """An L1 penalty is rounded over a width that shrinks."""
    costs = np.append(0, np.full(len(model) - 1, settings.get("l1", 0)))
    for width in 0.1 ** np.arange(1, 13) if costs.any() else [1.0] * 5:
        ridge = (
            settings.get("l2", 0)
            + costs * width**2 / np.hypot(model, width) ** 3
            + 1e-3 * costs / np.hypot(model, width)
        )
        roots = np.sqrt(smooth(model)[2] + 1e-14 / len(design))
        stacked = np.vstack((design * roots[:, None], np.diag(np.sqrt(ridge)))).astype(float)
        lengths = np.linalg.norm(stacked, axis=0) + 1e-300
        _, sizes, axes = np.linalg.svd(stacked / lengths, full_matrices=False)
        axes = axes[sizes > 1e-12] / sizes[sizes > 1e-12, None] / lengths

        def along(move, model=model, axes=axes, width=width):
            there = model + move @ axes
            mean, gradient, _ = smooth(there)
            sizes = np.hypot(there, width)
            return float(mean + costs @ sizes), axes @ (gradient + costs * there / sizes).astype(float)

        options = {"gtol": 1e-8, "ftol": 1e-15, "maxiter": 60, "maxcor": 30}
        found = optimize.minimize(along, np.zeros(len(axes)), jac=True, method="L-BFGS-B", options=options)
        model = model + found.x @ axes
    return model


def _bounded_search(smooth, design, model, settings):
    """Each coefficient is the difference of two that are not negative."""
    constraint, size = settings.get("constraint", ""), len(model)
    costs = np.tile(np.append(0, np.full(size - 1, settings.get("l1", 0))), 2)
    most = 0.1 if constraint.startswith("box") else np.inf
    least = 0 if constraint in ("nonnegative", "simplex") else most
    limits = np.concatenate(([np.inf], np.full(size - 1, most), [np.inf], np.full(size - 1, least)))
    for _ in range(4):
        curvature = (smooth(model)[2] @ design**2).astype(float) + settings.get("l2", 0)
        units = np.tile(1 / np.sqrt(curvature + 1e-12), 2)

        def joined(parts, units=units):
            return np.subtract(*np.split(parts * units, 2))

        def split(parts, units=units, joined=joined):
            mean, gradient, _ = smooth(joined(parts))
            return mean + costs @ (parts * units), units * (np.append(gradient, -gradient) + costs)

        conditions = {
            "simplex": {"type": "eq", "fun": lambda parts, joined=joined: joined(parts)[1:].sum() - 1},
            "ball:0.5": {
                "type": "ineq",
                "fun": lambda parts, joined=joined: 0.25 - np.sum(joined(parts)[1:] ** 2),
            },
        }.get(constraint)
        found = optimize.minimize(
            split,
            np.append(model, -model).clip(0).astype(float) / units,
            jac=True,
            bounds=optimize.Bounds(0, limits / units),
            constraints=conditions or (),
            method="SLSQP" if conditions else "L-BFGS-B",
            options={"ftol": 1e-15, "maxiter": 300} | ({} if conditions else {"gtol": 1e-10}),
        )
        model = joined(found.x)
    return model
