"""daeron survival"""

import argparse
from pathlib import Path

from daeron.api.curves import Survival, curves_of
from daeron.cli.console import say, show
from daeron.cli.flags import add_setting_flag, settings_from
from daeron.local.sites import each_passing, options_by_file
from daeron.text.read_flags import add_site_flags, site_options
from daeron_node.programs.survival import SETTINGS_TAKEN, with_groups
from daeron_node.protocol.settings import FIELDS
from daeron_node.records.survival import FILE_NAME
from daeron_node.runtime.objectives import read_options
from daeron_node.shards.load import Opened, open_file
from daeron_node.sums.samples import common_basis


def configure(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("files", nargs="+", metavar="FILE", help="a table, or one for each site")
    add("--times", metavar="A,B", help="a grid of times, in place of the exact curves")
    add("--out", metavar="DIR", help=f"also write {FILE_NAME} and the tables there, for `daeron report`")
    for name in SETTINGS_TAKEN:
        add_setting_flag(parser, FIELDS[name])
    add_site_flags(parser.add_argument_group("how the files were saved"))


def present(curves: Survival, out: str | Path | None) -> None:
    show(repr(curves))
    if out:
        curves.save(out)
        say(f"wrote {Path(out, FILE_NAME)}")


def main(args: argparse.Namespace) -> int:
    settings = with_groups(settings_from(args))
    own_options = options_by_file(args.files, site_options(args))

    def read(number: int) -> Opened:
        return open_file(args.files[number], read_options(settings, own_options[number]), say)

    opened = each_passing(range(len(args.files)), read, say)
    basis = common_basis([each.samples for each in opened.values()])
    shards = [each.shard(basis) for each in opened.values()]
    times = args.times and args.times.split(",")
    present(curves_of(shards, [args.files[number] for number in opened], settings, times), args.out)
    return 0
