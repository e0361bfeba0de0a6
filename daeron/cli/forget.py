"""daeron forget"""

import argparse

from daeron.cli.console import say
from daeron.cli.flags import add_client_flags
from daeron.remote.client import Client


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("name", metavar="NAME", help="a site that has gone")
    add_client_flags(parser)


def main(args: argparse.Namespace) -> int:
    with Client(args.join, args.secret_file, args.socks, args.insecure) as client:
        client.forget(args.name)
    say(f"{args.name} no longer counts, until it joins again; earlier models in models/ still have its rows")
    return 0
