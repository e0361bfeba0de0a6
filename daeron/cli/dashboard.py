"""daeron dashboard"""

import argparse
import sys

from daeron.cli.console import show
from daeron.cli.flags import add_client_flags, bounded
from daeron.remote.client import Client


def configure(parser: argparse.ArgumentParser) -> None:
    add_client_flags(parser)
    add_port_flag(parser)


def add_port_flag(parser: "argparse._ActionsContainer") -> None:
    text = "the live page's port on loopback (default: a free one)"
    parser.add_argument("--dashboard-port", type=bounded(int, 0, 65535), default=0, metavar="PORT", help=text)


def main(args: argparse.Namespace) -> int:
    from daeron.dashboard.feed import Feed
    from daeron.dashboard.server import Dashboard

    with Dashboard(args.dashboard_port) as dashboard:
        with Client(args.join, args.secret_file, args.socks, args.insecure) as client:
            client.overview()  # a wrong address or secret is an error here, and not an empty page
        feed = Feed(args.join, args.secret_file, socks=args.socks, insecure=args.insecure)
        dashboard.serve(feed)
        try:
            show(f"live page: {dashboard.url}")
            sys.stdout.flush()
            while feed.thread.is_alive():
                feed.thread.join(0.5)
        except KeyboardInterrupt:
            return 0
    return 1
