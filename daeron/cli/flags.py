"""Flags that several commands share."""

import argparse
import math
from collections.abc import Callable
from typing import Any

from daeron.cli.console import say
from daeron.read_flags import name_list
from daeron.text.graphs import read_topology, split_warning
from daeron_node.problem.checks import CHOICES, check_settings
from daeron_node.problem.constraints import FORMS
from daeron_node.protocol.settings import (
    GRAPH_FORMS,
    METHODS,
    Settings,
    flag,
    method_setting,
    with_auto_penalty,
)

_PROBLEM = {
    "target": ("COL", "the column to predict (default: the last)"),
    "loss": (None, "the loss of one row (default: lad, the absolute error)"),
    "quantile": ("Q", "the level of --loss quantile"),
    "huber_delta": ("D", "where --loss huber turns from squared to absolute, in the target's units"),
    "l1": ("A", "add A times the 1-norm of the coefficients; auto chooses A by cross-validation"),
    "l2": ("A", "add A/2 times the squared norm of the coefficients; or auto"),
    "constraint": ("SET", f"keep the coefficients in a set: {FORMS}"),
    "columns": ("A,B", "use only these columns as features"),
    "drop": ("A,B", "leave these columns out"),
    "text": ("A,B", "read these columns as levels, whatever they look like"),
    "weights": ("COL", "count each row this many times"),
    "offset": ("COL", "add this column to each row's score"),
    "exposure": ("COL", "add this column's log to each row's score, as for time at risk"),
}
_STATISTICS = {
    "reference": ("COL=LEVEL", "the level whose coefficient is 0 (default: the first); repeatable"),
    "errors": (None, "model-based standard errors, or the HC0 sandwich"),
    "holdout": ("SHARE", "keep this share of each site's rows aside, and score the model on them"),
}
_EFFORT = {
    "tol": ("GAP", "stop at this relative gap; 0 never stops (default: the exact answer)"),
    "max_rounds": ("N", "give up N rounds after the last change of nodes; 0 never does"),
    "step": ("STEP", "a fixed step, in place of the automatic one"),
    "topology": ("GRAPH", f"who gossips with whom: {GRAPH_FORMS}, or a file of links"),
    "timeout": ("SECONDS", "the silence after which a node counts as dead"),
}
_SITES = {"require": ("A,B", "replace model.json only by a model of all these nodes")}
_PAPER = {
    "method": (
        "METHOD",
        f"auto; plain, the paper's as written; a baseline: {', '.join(METHODS[2:])}; or MODULE:NAME",
    ),
    "memory": (None, "how the plain method keeps its subgradients"),
    "buffer": ("N", "the subgradients of each node that --memory buffer keeps"),
    "step_rule": (
        None,
        "the plain method's step: constant, Theorem 1's, or an extension with --step as its factor",
    ),
    "tau": ("ROUNDS", "the bound on delays"),
    "horizon": ("T", "the number of rounds, for Theorem 1's step"),
    "lipschitz": ("G", "the bound on subgradients, for Theorem 1's step"),
    "radius": ("R0", "the guess of the distance to the optimum, for Theorem 1's step"),
    "agents": (
        "M",
        "the number of agents: its quadratic mean for Theorem 1, and its maximum for the extensions",
    ),
}


def bounded(kind: Callable[[str], float], low: float, high: float = math.inf) -> Callable[[str], Any]:
    def convert(text: str) -> float:
        try:
            value = kind(text)
        except ValueError:
            value = math.nan
        if not low <= value <= high or value == math.inf:
            limits = f"from {low:,} to {high:,}" if high < math.inf else f"of at least {low:,}"
            raise argparse.ArgumentTypeError(
                f"needs a {'whole ' * (kind is int)}number {limits}, not {text!r}"
            )
        return value

    return convert


def _strength(text: str) -> float | str:
    try:
        return text if text == "auto" else float(text)
    except ValueError:
        raise argparse.ArgumentTypeError(f"needs a number or auto, not {text!r}") from None


def add_settings_flags(parser: argparse.ArgumentParser) -> None:
    for title, fields in (
        ("the problem", _PROBLEM),
        ("statistics", _STATISTICS),
        ("the effort", _EFFORT),
        ("sites that go home", _SITES),
        ("the paper's variants", _PAPER),
    ):
        group = parser.add_argument_group(title)
        for field, (metavar, text) in fields.items():
            default = Settings._field_defaults[field]
            kind: Any = (
                name_list if isinstance(default, tuple) else float if default is None else type(default)
            )
            text += f" (default: {default})" if default and "default" not in text else ""
            if field == "reference":
                group.add_argument(flag(field), action="append", metavar=metavar, help=text)
                continue
            kind = _strength if field in ("l1", "l2") else kind
            group.add_argument(flag(field), type=kind, metavar=metavar, choices=CHOICES.get(field), help=text)
        if fields is _SITES:
            text = "go on counting a node that has gone, by the summary of its last visit"
            group.add_argument("--keep-departed", action="store_true", help=text)
        if fields is _PROBLEM:
            group.add_argument("--no-intercept", action="store_true", help="fit no intercept")
    group.add_argument(
        "--average", action="store_true", help="make the running average of the iterates the model"
    )


def settings_from(args: argparse.Namespace, **fixed: Any) -> Settings:
    given = {field: value for field in Settings._fields if (value := getattr(args, field, None)) is not None}
    if getattr(args, "objective", ""):
        given.setdefault("loss", "custom")
    given["reference"] = tuple(given.get("reference", ()))
    if "method" in given:
        given["method"] = method_setting(given["method"])
    if "topology" in given and "topology" not in fixed:
        graph = read_topology(given["topology"])
        given |= {"topology": graph.kind, "links": graph.links}
        if warning := split_warning(graph.links, graph.places):
            say(warning)
    settings = Settings(**(with_auto_penalty(given) | fixed))
    settings = settings._replace(intercept=not args.no_intercept and settings.loss != "custom")
    check_settings(settings)
    return settings


def add_job_flag(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--job", metavar="FILE", help="a TOML file of flags, which those given here override")


def add_secret_flags(parser: "argparse._ActionsContainer", listens: bool) -> None:
    parser.add_argument(
        "--secret-file", default="", metavar="F", help="the job's secret, from `daeron secret`"
    )
    if listens:
        parser.add_argument("--insecure", action="store_true", help="listen beyond loopback without a secret")


def add_monitor_flag(parser: "argparse._ActionsContainer") -> None:
    text = "serve /metrics and /healthz over HTTP, on loopback unless a host is given"
    parser.add_argument("--monitor", default="", metavar="[HOST:]PORT", help=text)


def add_client_flags(parser: argparse.ArgumentParser, listens: bool = False) -> None:
    parser.add_argument("--join", required=True, metavar="HOST:PORT", help="the coordinator's address")
    parser.add_argument(
        "--socks",
        default="",
        metavar="HOST:PORT",
        help="connect through this SOCKS5 proxy" + "; implies --outbound" * listens,
    )
    add_secret_flags(parser, listens)
    add_job_flag(parser)


def add_outbound_flag(parser: "argparse._ActionsContainer") -> None:
    text = "listen on no port; traffic goes by a peer that does, or by a coordinator with --relay"
    parser.add_argument("--outbound", action="store_true", help=text)


def add_objective_flag(parser: "argparse._ActionsContainer") -> None:
    parser.add_argument(
        "--objective", default="", metavar="MODULE:NAME", help="the class of a custom objective"
    )


def add_split_flags(parser: "argparse._ActionsContainer") -> None:
    splits = ("shuffle", "contiguous")
    parser.add_argument(
        "--split", choices=splits, default="shuffle", help="how one file's rows are dealt out"
    )
    parser.add_argument(
        "--seed", type=int, default=0, metavar="N", help="for the split, generated data and faults"
    )


def add_link_fault_flags(parser: "argparse._ActionsContainer") -> None:
    add = parser.add_argument
    add("--delay-ms", type=bounded(float, 0, 60_000), default=0.0, metavar="MS", help="delay each message")
    add(
        "--lose",
        type=bounded(float, 0, 0.95),
        default=0.0,
        metavar="SHARE",
        help="lose this share of messages",
    )
