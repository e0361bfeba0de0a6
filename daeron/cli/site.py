"""daeron site"""

import argparse
import os
from pathlib import Path

from daeron.cli.console import say, show
from daeron.cli.consortium_flags import add_party_flags, need_flags, require_cryptography
from daeron.text.read_flags import add_site_flags, site_options
from daeron.text.table import counted, table


def configure(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("--data", required=True, metavar="FILE", help="this site's rows; it is read again when it changes")
    add("--out", default="", metavar="DIR", help="for audit.jsonl and the ledger of earlier results")
    add("--check", action="store_true", help="test the file against the agreed columns, and join nothing")
    add_party_flags(parser)
    add_site_flags(parser.add_argument_group("how the file was saved"))


def main(args: argparse.Namespace) -> int:
    need_flags(args, "consortium", *(() if args.check else ("join", "key", "out")))
    require_cryptography()
    from daeron.remote.asking import read_agreement
    from daeron_node.consortium.party import Party
    from daeron_node.runtime.consortium_files import read_key
    from daeron_node.runtime.standing_site import DataFile, run_site

    agreement = read_agreement(args.consortium)
    party = Party(agreement, read_key(args.key), "site", os.urandom) if args.key else None
    data = DataFile(agreement, args.data, site_options(args), say)
    summary = f"{args.data} fits the consortium file, with {counted(len(data.rows), 'row')}"
    if args.check or party is None:
        gaps = [(name, f"{data.rows[name].missing.sum():,}") for name in agreement.columns]
        show(f"{summary}\n{table([('column', 'missing'), *gaps], [1])}")
    else:
        say(summary)
    if len(data.rows) < agreement.rules.min_rows:
        say(f"warning: min-rows is {agreement.rules.min_rows}, so every analysis will be refused")
    if party is not None and not args.check:
        run_site(party, data, args.join, args.socks, Path(args.out), say)
    return 0
