"""daeron secret"""

import argparse
from pathlib import Path

from daeron.cli.console import say
from daeron_node.runtime.security import write_secret


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("file", metavar="FILE", help="a new file, which only its owner can read")


def main(args: argparse.Namespace) -> int:
    write_secret(Path(args.file))
    say(f"wrote {args.file}; copy it to each machine, and pass it with --secret-file")
    return 0
