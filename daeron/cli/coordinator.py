"""daeron coordinator"""

import argparse
import socket
from collections.abc import Callable

from daeron.cli.console import say, show
from daeron.cli.consortium_flags import add_key_flags, need_flags, require_cryptography
from daeron.cli.flags import (
    add_job_flag,
    add_monitor_flag,
    add_secret_flags,
    add_setting_flag,
    add_settings_flags,
    settings_from,
)
from daeron_node.errors import InputError
from daeron_node.protocol.settings import FIELDS, Settings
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
    add_key_flags(parser.add_argument_group("a consortium, in place of a job"))
    add_settings_flags(parser)


def _serve_consortium(args: argparse.Namespace, announce: Callable[[Address], None]) -> None:
    need_flags(args, "consortium", "key")
    require_cryptography()
    from coordinator.consortium_server import serve_consortium
    from daeron.remote.asking import read_agreement
    from daeron_node.runtime.consortium_files import read_key

    for name in ("insecure", "relay", "monitor"):
        if getattr(args, name):
            raise InputError(f"a consortium's coordinator takes no --{name}")
    if not args.job and settings_from(args) != Settings():
        raise InputError(
            "a consortium's coordinator takes no settings; the analyst gives them to `daeron ask`"
        )
    serve_consortium(args.bind, read_agreement(args.consortium), read_key(args.key), args.out, say, announce)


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

    if args.consortium or args.key:
        _serve_consortium(args, announce)
        return 0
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
