"""daeron coordinator"""

import argparse
import socket

from daeron.cli.console import say, show
from daeron.cli.flags import (
    add_job_flag,
    add_monitor_flag,
    add_secret_flags,
    add_setting_flag,
    add_settings_flags,
    settings_from,
)
from daeron_node.protocol.settings import FIELDS
from daeron_node.records.model import model_pieces
from daeron_node.records.result import to_model
from daeron_node.runtime.addresses import WILDCARDS, Address, is_loopback, is_loopback_everywhere


def configure(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("--bind", required=True, metavar="HOST:PORT", help="where to listen; 0.0.0.0 is every interface")
    add("--out", required=True, metavar="DIR", help="for the model, the log and the checkpoint")
    add_setting_flag(parser, FIELDS["min_nodes"])
    add("--relay", action="store_true", help="carry the traffic of --outbound nodes that have no other way")
    add_secret_flags(parser, listens=True)
    add_monitor_flag(parser)
    add_job_flag(parser)
    add_settings_flags(parser)


def main(args: argparse.Namespace) -> int:
    from coordinator.server import CoordinatorOptions, NotStored, run_coordinator

    def announce(address: Address) -> None:
        say(f"the coordinator listens at {address}")
        if address.host in WILDCARDS:
            say(f"other machines pass --join {address._replace(host=socket.gethostname())}, or an IP address")
        elif not is_loopback_everywhere(address.host) and is_loopback(address.host):
            say(
                f"warning: {address.host} is a loopback address on this machine, so no other can join; "
                f"for that, use --bind 0.0.0.0:{address.port}"
            )

    options = CoordinatorOptions(
        args.bind, args.out, args.secret_file, args.insecure, monitor=args.monitor, relay=args.relay
    )
    settings = settings_from(args)
    try:
        run_coordinator(options, settings, say, announce)
    except NotStored as error:
        if error.model is not None:  # this is the last place that it can go
            show(b"".join(model_pieces(to_model(settings, error.model))).decode())
        raise
    return 0
