"""daeron show"""

import argparse

from daeron.cli.console import say, show
from daeron.cli.flags import add_secret_flags
from daeron.remote.client import Client, model_of
from daeron.results.model_text import describe
from daeron_node.errors import DaeronError, InputError
from daeron_node.records.model import Model, read_model

_MOST_SHOWN = 1000


def configure(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("model", nargs="?", default="", metavar="DIR_OR_MODEL", help="a run's folder, or a model's file")
    add("--join", default="", metavar="HOST:PORT", help="a running job's coordinator, in place of a folder")
    add("--socks", default="", metavar="HOST:PORT", help="connect through this SOCKS5 proxy")
    add("--all", action="store_true", help=f"every coefficient, and not only the first {_MOST_SHOWN:,}")
    add_secret_flags(parser, listens=False)


def main(args: argparse.Namespace) -> int:
    if not (args.model or args.join):
        raise InputError("give a run's folder, or --join for a running job (see daeron show --help)")
    model = read_model(args.model) if args.model else _of_job(args)
    show(describe(model, None if args.all else _MOST_SHOWN))
    if model.details.get("converged") is False and model.loss != "external":
        verdict = model.details.get("verdict") or "the fit had not ended"
        say(f"warning: this model has not converged ({verdict})")
    return 0


def _of_job(args: argparse.Namespace) -> Model:
    with Client(args.join, args.secret_file, args.socks, args.insecure) as client:
        model = model_of(client.overview())
    if model is None:
        raise DaeronError(f"the job at {args.join} has no model yet; see daeron status")
    return model
