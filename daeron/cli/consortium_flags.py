"""Flags that the parties of a consortium share."""

import argparse

from daeron.cli.flags import add_job_flag
from daeron_node.errors import InputError
from daeron_node.extras import require


def require_cryptography() -> None:
    require("cryptography", "consortium", "a consortium")


def add_key_flags(parser: "argparse._ActionsContainer") -> None:
    add = parser.add_argument
    add(
        "--consortium",
        default="",
        metavar="FILE",
        help="the TOML file of keys, columns and rules that all hold",
    )
    add("--key", default="", metavar="FILE", help="this party's private key, from `daeron key`")


def add_party_flags(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--join", default="", metavar="HOST:PORT", help="the coordinator's address")
    parser.add_argument("--socks", default="", metavar="HOST:PORT", help="connect through this SOCKS5 proxy")
    add_key_flags(parser)
    add_job_flag(parser)


def need_flags(args: argparse.Namespace, *names: str) -> None:
    if absent := [f"--{name}" for name in names if not getattr(args, name)]:
        raise InputError(f"the following arguments are required: {', '.join(absent)}")
