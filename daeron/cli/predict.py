"""daeron predict"""

import argparse
import io
import sys

from daeron.cli.console import say
from daeron.results.predict import predict_file
from daeron.text.read_flags import add_site_flags, site_options
from daeron_node.records.model import read_model
from daeron_node.records.remarks import warnings_in


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("model", metavar="DIR_OR_MODEL", help="a run's folder, or its model.json")
    parser.add_argument("file", metavar="FILE", help="the rows to predict for")
    parser.add_argument(
        "--intervals", action="store_true", help="add the ends of each mean's interval of 95%%"
    )
    add_site_flags(parser.add_argument_group("how the file was saved"))


def main(args: argparse.Namespace) -> int:
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(encoding="utf-8")
    model = read_model(args.model)
    for warning in warnings_in(model.details):
        say(f"warning: {warning}")
    predict_file(model, args.file, site_options(args), sys.stdout, say, args.intervals)
    return 0
