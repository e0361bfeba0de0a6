"""daeron ask"""

import argparse
import contextlib
import json
import os
import time
from collections.abc import Callable
from pathlib import Path

from daeron.api.curves import Survival
from daeron.cli import survival
from daeron.cli.console import say, show
from daeron.cli.consortium_flags import add_party_flags, need_flags, require_cryptography
from daeron.cli.describe import present
from daeron.cli.flags import add_setting_flag, bounded, settings_from
from daeron.results.description import description_from_json
from daeron.results.model_text import describe
from daeron_node.errors import InputError
from daeron_node.protocol.declaration import Group
from daeron_node.protocol.settings import FIELDS
from daeron_node.records import layout
from daeron_node.records.files import make_folder, write_atomically
from daeron_node.records.log import EventLog
from daeron_node.records.model import model_from_json
from daeron_node.records.survival import curves_from_json

_MOST_SHOWN = 40


def _present_fit(result: bytes, out: Path) -> None:
    model = model_from_json(json.loads(result))
    show(describe(model, _MOST_SHOWN))
    write_atomically(layout.model_file(out), result)
    say(f"wrote {layout.model_file(out)}")


def _present_description(result: bytes, out: Path) -> None:
    present(description_from_json(result), out)


def _present_curves(result: bytes, out: Path) -> None:
    survival.present(Survival(curves_from_json(result)), out)


# For each kind of analysis, what shows its result and writes it to the folder.
_PRESENTERS: dict[str, Callable[[bytes, Path], None]] = {
    "fit": _present_fit,
    "describe": _present_description,
    "survival": _present_curves,
}
_OPTIONS: tuple[str, ...] = ("by",)  # the flags that go to the sites beside the settings


def configure(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("kind", choices=list(_PRESENTERS), help="the kind of analysis")
    add("--out", required=True, metavar="DIR", help="for the result")
    add("--seconds", type=bounded(float, 0), metavar="S", help="give up after this long (default: wait)")
    add("--by", metavar="COL", help="for describe: also for each level of this column, or for each `site`")
    add_party_flags(parser)
    for group in (Group.PROBLEM, Group.STATISTICS):
        section = parser.add_argument_group(group.value)
        for field in FIELDS.values():
            if field.setting.group is group:
                add_setting_flag(section, field)


def main(args: argparse.Namespace) -> int:
    need_flags(args, "join", "consortium", "key")
    require_cryptography()
    from daeron.remote.asking import ask_consortium, read_agreement
    from daeron_node.consortium.messages import Order
    from daeron_node.consortium.party import Party
    from daeron_node.runtime.consortium_files import read_key

    party = Party(read_agreement(args.consortium), read_key(args.key), "analyst", os.urandom)
    options = tuple((name, str(value)) for name in _OPTIONS if (value := getattr(args, name)))
    order = Order(args.kind, settings_from(args), options)
    make_folder(out := Path(args.out))
    if layout.coordinator_log(out).exists():
        raise InputError(f"{out} holds a job, whose model this would replace; choose another --out")
    began = time.monotonic()
    _PRESENTERS[args.kind](ask_consortium(party, order, args.join, args.socks, say, args.seconds), out)
    layout.analyst_log(out).unlink(missing_ok=True)  # it is of the result that has just been replaced
    with contextlib.closing(EventLog(layout.analyst_log(out), say)) as log:
        asked = {"kind": order.kind, "settings": order.settings._asdict(), "options": dict(options)}
        log.write("start", asked, age=time.monotonic() - began)
        log.write("exit", {})
    return 0
