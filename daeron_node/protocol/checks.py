"""Settings that make no sense are refused before any work begins."""

import re

from daeron_node.errors import InputError
from daeron_node.model.constraints import parse_constraint
from daeron_node.model.families import FAMILIES, traits_of
from daeron_node.protocol.declaration import flag
from daeron_node.protocol.formula_settings import check_formula
from daeron_node.protocol.settings import (
    FIELDS,
    GRAPH_FORMS,
    GRAPHS,
    METHODS,
    OWN_GRAPH,
    OWN_METHOD,
    Settings,
    has_references,
    why_no_errors,
)
from daeron_node.protocol.state import NAME_RULE, is_valid_name

_MAX_DEGREE = 32
_FOR_AGENTS = (
    "loss",
    "intercept",
    "l1",
    "l2",
    "constraint",
    "step",
    "topology",
    "links",
    "min_nodes",
    "timeout",
)
_TWO_LABELS = ("label", "status")  # kinds of target
ONLY_AGENTS = "--loss external is for `daeron coordinator`, whose members are programs that use daeron.Agent"
NO_ROW_TERMS = "a custom objective takes no --weights, --offset or --exposure; it gets every column in X"
_RULE_NEEDS = {
    "constant": ("step",),
    "theorem": ("agents", "lipschitz", "horizon"),
    "active": ("step", "tau"),
    "clock": ("step", "tau", "agents"),
    "count": ("step", "tau", "agents"),
}


def check_settings(settings: Settings) -> None:
    """Each value against its declaration, and then the values against each other."""
    values = settings._asdict()
    for name, field in FIELDS.items():
        field.check(values[name])
    for name, field in FIELDS.items():
        if values[name] != field.default and field.setting.for_loss not in ("", settings.loss):
            raise InputError(f"{field.flag} needs --loss {field.setting.for_loss}")
    family = traits_of(settings.loss)
    if settings.event and family.target_kind not in _TWO_LABELS:
        losses = (name for name, it in FAMILIES.items() if it.target_kind in _TWO_LABELS)
        raise InputError(f"--event needs {' or '.join(f'--loss {name}' for name in losses)}")
    if settings.loss == "external":
        _check_external(settings)
    check_formula(settings)
    _check_topology(settings)
    if settings.keep_departed and (settings.loss == "custom" or family.needs_finish):
        raise InputError(f"--keep-departed can't be combined with --loss {settings.loss}")
    for name in settings.require:
        if not is_valid_name(name):
            raise InputError(f"--require names {name!r}, but a node's name has {NAME_RULE}")
    _check_method(settings)
    _check_statistics(settings)
    if settings.loss == "custom" and settings.has_row_terms:
        raise InputError(NO_ROW_TERMS)
    if parse_constraint(settings.constraint).radius is not None and (settings.l1 or settings.tune == "l1"):
        raise InputError("--l1 can't be combined with a ball; use a box, or --l2")
    if settings.method != "plain" and (settings.step_rule != "constant" or settings.memory != "table"):
        raise InputError("--step-rule and --memory need --method plain")
    missing = [flag(field) for field in _RULE_NEEDS[settings.step_rule] if not values[field]]
    if settings.method in METHODS[1:] and missing:
        chosen = f"--method {settings.method}"
        chosen += "" if settings.step_rule == "constant" else f" --step-rule {settings.step_rule}"
        raise InputError(f"{chosen} needs {' and '.join(missing)}, above 0")
    if settings.method == "auto" and settings.average:
        raise InputError("--average needs another --method; the default method averages by itself")


def _check_external(settings: Settings) -> None:
    for name, value in settings._asdict().items():
        if name not in _FOR_AGENTS and value != FIELDS[name].default:
            given = f"--{value} auto" if name == "tune" else FIELDS[name].flag
            raise InputError(
                f"{given} means nothing with --loss external, which has no rows, one method and no verdict"
            )


def _check_statistics(settings: Settings) -> None:
    tuning = f"--{settings.tune} auto" * bool(settings.tune)
    for wanted in filter(None, (tuning, "--holdout" * bool(settings.holdout))):
        clashes = {
            f"--method {settings.method}": settings.method != "auto",
            "a custom objective": settings.loss == "custom",
            "--keep-departed": settings.keep_departed,
            "--tol 0": settings.tol == 0,
        }
        for clash in (words for words, holds in clashes.items() if holds):
            raise InputError(f"{wanted} can't be combined with {clash}")
    family = traits_of(settings.loss)
    if family.target_kind == "classes" and (settings.offset or settings.exposure):
        raise InputError(
            f"--loss {settings.loss} takes no --offset or --exposure: it would move every class alike"
        )
    if family.needs_finish and settings.method != "auto":
        raise InputError(f"--loss {settings.loss} needs --method auto")
    for name in ("time", "entry", "strata"):
        if getattr(settings, name) and not family.needs_time:
            raise InputError(f"{flag(name)} needs --loss cox")
    if family.needs_time and not (settings.time or settings.formula):
        raise InputError(
            f"--loss {settings.loss} needs --formula 'Surv(time, status) ~ ...', "
            "or --time COL with the status as --target"
        )
    for name in ("cluster", "by_site"):
        is_for_splits = name == "cluster" and (settings.tune or settings.holdout)
        if getattr(settings, name) and not is_for_splits and (reason := why_no_errors(settings, 0)):
            raise InputError(f"{flag(name)} is for standard errors, and here there are none: {reason}")
        if getattr(settings, name) and settings.keep_departed:
            raise InputError(f"{flag(name)} can't be combined with --keep-departed")
    for choice in settings.reference:
        if "=" not in choice:
            raise InputError(f"--reference {choice!r} is not COLUMN=LEVEL")
        if not has_references(settings):
            raise InputError(
                "--reference needs the default method and a built-in loss, with no penalty or constraint: "
                "otherwise every level has a coefficient"
            )


def _check_method(settings: Settings) -> None:
    method = settings.method
    if method.startswith(OWN_METHOD):
        if not (name := method.removeprefix(OWN_METHOD)).isidentifier():
            raise InputError(f"--method MODULE:NAME must end in the name of a class, not in {name!r}")
    elif method not in METHODS:
        raise InputError(f"--method must be one of {', '.join(METHODS)}, or MODULE:NAME, not {method!r}")
    if method in ("tracking", "admm") and (settings.l1 or settings.constraint):
        raise InputError(f"--method {method} takes no --l1 and no --constraint; dda and dgd do")


def _check_topology(settings: Settings) -> None:
    kind, _, size = settings.topology.partition(":")
    if settings.topology in ((OWN_GRAPH,) if settings.links else GRAPHS):
        return
    if kind == "regular":
        if not (re.fullmatch(r"[0-9]{1,4}", size) and 2 <= int(size) <= _MAX_DEGREE):
            raise InputError(f"--topology regular needs a degree from 2 to {_MAX_DEGREE}, not {size!r}")
    elif kind == "geometric":
        if not (re.fullmatch(r"[0-9]*\.?[0-9]+", size) and float(size) <= 1.5):
            raise InputError(f"--topology geometric needs a radius from 0 to 1.5, not {size!r}")
    else:
        raise InputError(f"--topology must be one of {GRAPH_FORMS}, or a file, not {settings.topology!r}")
