"""Feeds random and damaged formulas and filters to two sites, and predicts with what they accept.

    python -m benchmarks.fuzz_formulas --seconds 600

A text may raise InputError. Any other exception is a finding, and so is a warning, a feature that is not
finite, or a prediction from the saved model that differs from the sites' own rows. So is any import, open
file, process, socket or compiled code while a text is read, which Python's audit events show.
"""

import argparse
import contextlib
import functools
import json
import random
import sys
import time
import traceback
import warnings
from collections import Counter

import numpy as np

from daeron.api.options import read_keywords
from daeron.results.predict import scores
from daeron_node.data.options import ReadOptions
from daeron_node.errors import InputError
from daeron_node.formula.expressions import ELEMENTWISE, FACTORS, SUMMARIES
from daeron_node.model.design import as_design
from daeron_node.protocol.coordinates import pinned_coordinates
from daeron_node.protocol.merging import merge, positions
from daeron_node.protocol.schema import feature_count
from daeron_node.records.model import Model, model_from_json, model_to_json
from daeron_node.runtime.objectives import read_options
from daeron_node.shards.load import open_memory
from daeron_node.sums.samples import common_basis

NUMBERS = ("a", "b", "k", "gap", "`x y`", "A")
LEVELS = ("g", "h", "flag", "site", "k")
LITERALS = (
    "0",
    "1",
    "2",
    "3",
    "-1",
    "0.5",
    "1e99",
    "1e-300",
    "'u'",
    "'v w'",
    "''",
    "TRUE",
    "Inf",
    "c(1, 2)",
    "c()",
)
FUNCTIONS = (*ELEMENTWISE, *SUMMARIES, *FACTORS, "I", "log", "round", "is.na", "as.numeric")
PIECES = (
    *LITERALS,
    *"+-*/:^~()[],=!&|.`'\"\\\n\0;#{}$@%<>",
    *(
        "ns(",
        "poly(",
        "Surv(",
        "strata(",
        "offset(",
        "cut(",
        "ifelse(",
        " in ",
        " not ",
        "%in%",
        "df =",
        "ref =",
    ),
    *(
        "__import__('os')",
        "open('/etc/hostname')",
        "eval('1')",
        ".__class__",
        "lambda:",
        "system('true')",
        "é",
    ),
)
_OUTWARD = (
    "import",
    "open",
    "exec",
    "compile",
    "os.",
    "subprocess.",
    "socket.",
    "ctypes.",
    "pickle.",
    "marshal.",
)


def number(chance, depth):
    if depth <= 0 or chance.random() < 0.3:
        return chance.choice(NUMBERS if chance.random() < 0.8 else LITERALS + LEVELS)
    one, other = number(chance, depth - 1), number(chance, depth - 2)
    return chance.choice(
        [
            f"{chance.choice(FUNCTIONS)}({one})",
            f"({one} {chance.choice(['+', '-', '*', '/', '^', '%%', '%/%'])} {other})",
            f"{chance.choice(['pmin', 'pmax', 'log', 'round'])}({one}, {other})",
            f"ifelse({condition(chance, depth - 1)}, {one}, {other})",
            f"({condition(chance, depth - 1)})",
            f"-{one}",
        ]
    )


def condition(chance, depth):
    if depth > 0 and chance.random() < 0.4:
        one, other = condition(chance, depth - 1), condition(chance, depth - 1)
        return chance.choice([f"{one} & {other}", f"({one} or {other})", f"!({one})"])
    level, value = chance.choice(LEVELS), chance.choice(LITERALS + LEVELS)
    return chance.choice(
        [
            f"{number(chance, depth - 1)} {chance.choice(['<', '>=', '!='])} {number(chance, depth - 1)}",
            f"{level} {chance.choice(['==', '!=', '!=', '<'])} {value}",
            f"{level} {chance.choice(['%in%', 'not in'])} c({value}, {chance.choice(LITERALS)})",
            f"!is.na({number(chance, depth - 1)})",
            "flag",
        ]
    )


def term(chance, depth):
    if depth > 0 and chance.random() < 0.7:
        return f"({term(chance, depth - 1)} {chance.choice('++*:/-')} {term(chance, depth - 1)})"
    inner, size = number(chance, chance.randrange(3)), chance.randint(1, 4)
    plain = [chance.choice(NUMBERS + LEVELS), f"I({inner})", f"C({chance.choice(LEVELS)})"]
    curves = [f"ns({inner}, {size})", f"poly({inner}, {size})", f"cut({inner}, c(-Inf, 1, 3))"]
    rare = [
        f"ns({inner}, {size}, Boundary.knots = c(0, 2))",
        f"offset({inner})",
        f"factor({chance.choice(LEVELS)}, c({chance.choice(LITERALS)}, 'z', 1))",
        ".",
        f"ifelse(flag, g, '{size}')",
    ]
    return chance.choice(3 * plain + curves + [chance.choice(rare)])


def damaged(chance, text):
    for _ in range(chance.choice([0, 0, 1, 3])):
        at = chance.randrange(len(text) + 1)
        text = (
            text[:at]
            + chance.choice(PIECES) * chance.choice([0, 1, 1, 1, 40])
            + text[at + chance.randrange(3) :]
        )
    return text


def table(seed, rows=40):
    rng = np.random.default_rng(seed)
    return {
        "a": rng.gamma(2, 1, rows),
        "b": rng.normal(size=rows),
        "k": rng.integers(0, 3 + seed, rows),
        "gap": np.where(rng.random(rows) < 0.2, np.nan, rng.random(rows)),
        "x y": rng.random(rows) * 1e6,
        "g": rng.choice(["u", "v w", "z"][seed:], rows),
        "h": rng.choice(np.array(["p", "q", None]), rows),
        "flag": rng.random(rows) < 0.5,
        "y": np.arange(rows) + 1.0,  # tells which rows a shard has
    }


TABLES = {"north": table(0), "south": table(1)}


def read(formula, where):
    """Raises InputError, or AssertionError for a finding."""
    settings, _ = read_keywords({"formula": formula, "where": where, "loss": "squared"})
    own = [read_options(settings, ReadOptions(site=name)) for name in TABLES]
    opened = [
        open_memory(rows, None, options, len) for rows, options in zip(TABLES.values(), own, strict=True)
    ]
    basis = common_basis([each.samples for each in opened])
    shards = [each.shard(basis) for each in opened]
    schema = merge(shards[0].schema, shards[1].schema)
    pinned_coordinates(settings, schema)
    coef = np.sin(1.0 + np.arange(feature_count(schema)))
    model = model_from_json(json.loads(json.dumps(model_to_json(Model("squared", schema, 0.0, coef)))))
    for shard, (name, rows) in zip(shards, TABLES.items(), strict=True):
        features, offset = as_design(shard.features).dense(), 0.0 if shard.offset is None else shard.offset
        assert np.isfinite(features).all() and np.isfinite(shard.target).all()
        if formula.startswith("y ~"):
            predicted = scores(model, rows, ReadOptions(site=name))[shard.target.astype(int) - 1]
            errors = np.abs(predicted - features @ coef[positions(shard.schema, schema)] - offset)
            assert (errors <= 1e-12 * (np.abs(features).sum(axis=1) + np.abs(offset))).all()


_events = None


def _audit(event, arguments):
    if _events is not None and event.startswith(_OUTWARD):
        _events.append((event, arguments[:1]))


@functools.cache
def _prepare():
    """Whatever daeron and NumPy import on first use is imported before any event counts."""
    read("y ~ ns(a, 2) * g + poly(b, 2) + C(k) + I(k %in% c(1, 2))", "flag")
    with contextlib.suppress(InputError):
        read("y ~ flags", "")
    sys.addaudithook(_audit)


@contextlib.contextmanager
def nothing_outward():
    global _events
    _prepare()
    _events = seen = []
    try:
        yield
    finally:
        _events = None
        assert not seen, seen


def texts_of(seed):
    chance = random.Random(seed)
    side = " + ".join(term(chance, 2) for _ in range(chance.randint(1, 2))) + chance.choice(["", "", " - 1"])
    formula = f"{chance.choice(['y', 'y', 'y', number(chance, 2)])} ~ {side}"
    return damaged(chance, formula), damaged(chance, condition(chance, 2)) if chance.random() < 0.3 else ""


def fuzz_once(seed):
    """Whether the texts were accepted."""
    try:
        with nothing_outward(), warnings.catch_warnings(action="error"):
            read(*texts_of(seed))
    except InputError:
        return False
    return True


def main():
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("--seconds", type=float, default=60)
    parser.add_argument("--seed", type=int, default=0)
    args = parser.parse_args()
    counts, findings, end = Counter(), set(), time.monotonic() + args.seconds
    while time.monotonic() < end:
        seed, outcome = args.seed + counts.total(), None
        try:
            outcome = fuzz_once(seed)
        except Exception as error:
            last = [
                it for it in traceback.extract_tb(error.__traceback__) if "site-packages" not in it.filename
            ][-1]
            if (place := f"{type(error).__name__} at {last.filename}:{last.lineno}") not in findings:
                print(f"{seed}: {place}: {str(error)[:200]!r} for {texts_of(seed)}", flush=True)
            findings.add(place)
        counts[outcome] += 1
    print(f"{counts.total():,} formulas, {counts[True]:,} accepted, {len(findings)} findings")
    return bool(findings)


if __name__ == "__main__":
    sys.exit(main())
