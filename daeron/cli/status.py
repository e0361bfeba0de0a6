"""daeron status"""

import argparse
import json
import math
import sys
import time

from daeron.cli.console import show, table
from daeron.cli.flags import add_client_flags
from daeron.cli.summary import standing_line
from daeron.client import Client, NoAnswer, status_json
from daeron_node.protocol.messages import Overview
from daeron_node.runtime.addresses import Address, seen_from

_BARS = "▁▂▃▄▅▆▇█"
_REFRESH = 0.5


def configure(parser: argparse.ArgumentParser) -> None:
    add_client_flags(parser)
    parser.add_argument("--json", action="store_true", help="print JSON, one line for each look")
    parser.add_argument("--watch", action="store_true", help="keep looking, until Ctrl-C")


def sparkline(losses: tuple[float, ...]) -> str:
    """On a logarithmic scale above the least loss, where the late small gains still show."""
    least, spread = min(losses), max(losses) - min(losses)
    heights = [math.log10(1 + 999 * (loss - least) / spread) / 3 if spread else 0.0 for loss in losses]
    return "".join(_BARS[round(height * (len(_BARS) - 1))] for height in heights)


def describe(overview: Overview, join: Address) -> str:
    rows = [("node", "state", "role", "rows", "round", "local loss", "pid", "address")]
    for view in overview.nodes:
        loss = "" if view.local_loss is None else f"{view.local_loss:.6g}"
        address = str(seen_from(join, view.identity.address))
        rows.append(
            (
                view.identity.name,
                view.state,
                view.role,
                f"{view.rows:,}",
                f"{view.round:,}",
                loss,
                str(view.pid),
                address,
            )
        )
    lines = [table(rows, right=(3, 4, 5, 6)), ""] if overview.nodes else []
    lines += [f"{view.identity.name}: {view.trouble}" for view in overview.nodes if view.trouble]
    lines.append(standing_line(overview))
    if len(overview.trend) > 1:
        lines.append(f"trend {overview.trend[0]:.6g} {sparkline(overview.trend)} {overview.trend[-1]:.6g}")
    return "\n".join(lines)


def main(args: argparse.Namespace) -> int:
    with Client(args.join, args.secret_file) as client:

        def look() -> str:
            overview = client.overview()
            return (
                json.dumps(status_json(overview, client.address))
                if args.json
                else describe(overview, client.address)
            )

        if not args.watch:
            show(look())
            return 0
        try:
            while True:
                try:
                    text = look()
                except NoAnswer as error:
                    text = json.dumps({"error": str(error)}) if args.json else f"{error}; still trying"
                if not args.json:
                    sys.stdout.write("\x1b[H\x1b[2J" if sys.stdout.isatty() else "\n")
                show(text)
                sys.stdout.flush()
                time.sleep(_REFRESH)
        except KeyboardInterrupt:
            return 0
