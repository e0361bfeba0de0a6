"""daeron doctor"""

import argparse
import sys
from collections.abc import Iterator

from daeron.cli.console import show
from daeron.cli.flags import add_client_flags, add_outbound_flag
from daeron.doctor.coordinator_checks import check_coordinator
from daeron.doctor.finding import Finding
from daeron.doctor.node_checks import Listening, NodeChecks
from daeron.doctor.outbound_checks import check_outbound
from daeron.remote.client import Client
from daeron_node.runtime.addresses import parse_own_addresses, refuse_own_addresses


def configure(parser: argparse.ArgumentParser) -> None:
    add_client_flags(parser, listens=True)
    add = parser.add_argument
    add("--bind", default="", metavar="HOST:PORT", help="as a node on this machine would be given")
    add("--advertise", default="", metavar="HOST[:PORT]", help="as a node on this machine would be given")
    add_outbound_flag(parser)


def _findings(client: Client, listening: Listening | None) -> Iterator[Finding]:
    for finding in check_coordinator(client):
        yield finding
        if finding.remedy:
            return
    yield from check_outbound(client) if listening is None else NodeChecks(client, listening).run()


def main(args: argparse.Namespace) -> int:
    listening = None
    if args.outbound or args.socks:
        refuse_own_addresses(args.bind, args.advertise)
    else:
        listening = Listening(*parse_own_addresses(args.bind, args.advertise), args.insecure)
    failures = 0
    with Client(args.join, args.secret_file, args.socks, args.insecure) as client:
        for subject, words, remedy in _findings(client, listening):
            failures += bool(remedy)
            show(
                f"FAIL  {subject}: {words}\n      remedy: {remedy}" if remedy else f"ok    {subject}: {words}"
            )
            sys.stdout.flush()
    show(f"{failures} of the checks failed" if failures else "all is well")
    return 1 if failures else 0
