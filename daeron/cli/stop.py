"""daeron stop"""

import argparse

from daeron.cli.console import say
from daeron.cli.flags import add_client_flags
from daeron.remote.client import Client


def configure(parser: argparse.ArgumentParser) -> None:
    add_client_flags(parser)


def main(args: argparse.Namespace) -> int:
    with Client(args.join, args.secret_file, args.socks, args.insecure) as client:
        client.stop()
    say("the job has stopped; the same commands resume it")
    return 0
