"""daeron status"""

import argparse
import json
import math
import shutil
import sys
import time

from daeron.cli.console import show
from daeron.cli.flags import add_client_flags
from daeron.cli.status_screen import Screen, describe
from daeron.remote.client import Client, NoAnswer, status_json
from daeron.remote.job_end import has_ended
from daeron.text.terminal import printable

_REFRESH = 0.5
_WATCH_PATIENCE = 1.5


def configure(parser: argparse.ArgumentParser) -> None:
    add_client_flags(parser)
    parser.add_argument("--json", action="store_true", help="print JSON, one line for each look")
    parser.add_argument("--watch", action="store_true", help="keep looking, until Ctrl-C")


def main(args: argparse.Namespace) -> int:
    with Client(args.join, args.secret_file, args.socks, args.insecure) as client:
        if args.watch:
            try:
                (_watch_json if args.json else _watch)(client)
            except KeyboardInterrupt:
                return 0
        elif args.json:
            show(json.dumps(status_json(client.overview(), client.address)))
        else:
            show("\n".join(describe(client.overview(), client.address, _screen()._replace(height=math.inf))))
    return 0


def _screen() -> Screen:
    unicode = (sys.stdout.encoding or "").lower().startswith("utf")
    if not sys.stdout.isatty():
        return Screen(unicode=unicode)
    columns, lines = shutil.get_terminal_size()
    # Text in the last column or a newline on the last line would make the terminal scroll.
    return Screen(max(columns - 1, 10), max(lines - 1, 1), unicode)


def _watch_json(client: Client) -> None:
    overview = None
    while True:
        try:
            show(json.dumps(status_json(overview := client.overview(), client.address)))
        except NoAnswer as error:
            ended = {"ended": True} if has_ended(overview, client) else {}
            show(json.dumps({"error": str(error), **ended}))
        sys.stdout.flush()
        time.sleep(_REFRESH)


def _watch(client: Client) -> None:
    overview, answered_at, before = None, time.monotonic(), None
    while True:
        alarm = ""
        try:
            overview, answered_at = client.overview(patience=_WATCH_PATIENCE), time.monotonic()
        except NoAnswer as error:
            alarm = f"{error}; still trying"
            if has_ended(overview, client):
                alarm = (
                    f"the job has ended: no coordinator answers at {client.address}, and its nodes are gone"
                )
                alarm += ". What follows is the last look at it."
            elif overview is not None:
                alarm += f". What follows is {time.monotonic() - answered_at:.0f} s old."
        lines = describe(overview, client.address, _screen(), alarm)
        if sys.stdout.isatty():
            _redraw(lines)
        elif lines != before:
            show("\n".join([*lines, ""]))
        before = lines
        sys.stdout.flush()
        time.sleep(_REFRESH)


def _redraw(lines: list[str]) -> None:
    """Writes over the last look, since clearing the screen first would flicker."""
    encoding = sys.stdout.encoding or "utf-8"
    text = "".join(f"{printable(line)}\x1b[K\n" for line in lines)
    sys.stdout.write(f"\x1b[H{text}\x1b[J".encode(encoding, "replace").decode(encoding))
