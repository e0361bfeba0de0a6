"""daeron describe"""

import argparse
from pathlib import Path

from daeron.cli.console import say, show
from daeron.cli.flags import add_setting_flag, settings_from
from daeron.local.describing import SETTINGS_TAKEN, describe_tables
from daeron.local.sites import each_passing, options_by_file
from daeron.results.description import FILE_NAME, description_table, description_text
from daeron.text.read_flags import add_site_flags, site_options
from daeron_node.data.table import Table
from daeron_node.protocol.description import Description
from daeron_node.protocol.settings import FIELDS
from daeron_node.records.files import make_folder
from daeron_node.runtime.objectives import read_options
from daeron_node.shards.load import read_chosen_rows


def configure(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("files", nargs="+", metavar="FILE", help="a table, or one for each site")
    add("--by", default="", metavar="COL", help="also for each level of this column, or for each `site`")
    add("--out", default="", metavar="DIR", help=f"also write {FILE_NAME} there")
    for name in SETTINGS_TAKEN:
        add_setting_flag(parser, FIELDS[name])
    add_site_flags(parser.add_argument_group("how the files were saved"))


def main(args: argparse.Namespace) -> int:
    settings = settings_from(args)
    own_options = options_by_file(args.files, site_options(args))

    def read(number: int) -> Table:
        options = read_options(settings, own_options[number])._replace(target_kind="none", by=args.by)
        return read_chosen_rows(args.files[number], options, say)

    tables = list(each_passing(range(len(args.files)), read, say).values())
    present(describe_tables(tables, args.by, (*settings.columns, *settings.text), say), args.out)
    return 0


def present(description: Description, out: str | Path) -> None:
    show(description_text(description))
    if out:
        make_folder(Path(out))
        description_table(description).to_csv(path := Path(out, FILE_NAME))
        say(f"wrote {path}")
