"""Flags that several commands share."""

import argparse
import math
from collections.abc import Callable
from typing import Any

from daeron.cli.console import say
from daeron.text.graphs import read_topology, split_warning
from daeron.text.read_flags import name_list
from daeron_node.protocol.checks import check_settings
from daeron_node.protocol.declaration import Field, Group
from daeron_node.protocol.formula_settings import with_formula
from daeron_node.protocol.settings import FIELDS, OWN_LOSSES, Settings, method_setting, with_auto_penalty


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


def add_setting_flag(parser: "argparse._ActionsContainer", field: Field) -> None:
    """The flag holds None unless it is given."""
    setting = field.setting
    if field.kind is bool:
        parser.add_argument(
            field.flag, dest=field.name, action="store_const", const=not field.default, help=setting.help
        )
        return
    names_default = field.default and "default" not in setting.help
    text = f"{setting.help} (default: {field.default})" if names_default else setting.help
    if setting.repeatable:
        parser.add_argument(field.flag, action="append", metavar=setting.metavar, help=text)
        return
    kind: Any = name_list if field.kind is tuple else _strength if setting.tunable else field.kind
    parser.add_argument(
        field.flag, type=kind, metavar=setting.metavar, choices=setting.choices or None, help=text
    )


def add_settings_flags(parser: argparse.ArgumentParser) -> None:
    for group in Group:
        section = parser.add_argument_group(group.value)
        for field in FIELDS.values():
            if field.setting.group is group:
                add_setting_flag(section, field)


def settings_from(args: argparse.Namespace, **fixed: Any) -> Settings:
    given: dict[str, Any] = {
        name: tuple(value) if field.setting.repeatable else value
        for name, field in FIELDS.items()
        if (value := getattr(args, name, None)) is not None
    }
    if getattr(args, "objective", ""):
        given.setdefault("loss", "custom")
    if given.get("loss") in OWN_LOSSES:
        given["intercept"] = False
    if "method" in given:
        given["method"] = method_setting(given["method"])
    if "topology" in given and "topology" not in fixed:
        graph = read_topology(given["topology"])
        given |= {"topology": graph.kind, "links": graph.links}
        if warning := split_warning(graph.links, graph.places):
            say(warning)
    settings = Settings(**(with_formula(with_auto_penalty(given)) | fixed))
    check_settings(settings)
    return settings


def add_job_flag(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--job", metavar="FILE", help="a TOML file of flags, which those given here override")


def add_secret_flags(parser: "argparse._ActionsContainer", listens: bool) -> None:
    parser.add_argument(
        "--secret-file",
        default="",
        metavar="F",
        help="the job's secret, from `daeron secret` (default: this user's own)",
    )
    anyone = "join" if listens else "answer"
    parser.add_argument("--insecure", action="store_true", help=f"use no secret, so that anyone may {anyone}")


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
