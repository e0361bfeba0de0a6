"""daeron key"""

import argparse
from pathlib import Path

from daeron.cli.console import say, show
from daeron.cli.consortium_flags import require_cryptography


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "file", metavar="FILE", help="a new file for the private key, which only its owner reads"
    )
    parser.add_argument("--public", action="store_true", help="print the public key of a file that exists")


def main(args: argparse.Namespace) -> int:
    require_cryptography()
    from daeron_node.runtime.consortium_files import read_key, write_key

    if args.public:
        show(str(read_key(args.file).public))
        return 0
    key = write_key(Path(args.file))
    say(f"wrote {args.file}, which stays on this machine; its public key goes in the consortium file")
    show(str(key.public))
    return 0
