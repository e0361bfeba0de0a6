"""daeron compare"""

import argparse
from pathlib import Path

from daeron.cli.console import show
from daeron.results.coefficients import number_in
from daeron.results.likelihood_ratio import likelihood_ratio, likelihood_ratio_text, parameter_count
from daeron.results.tidy import Tidy
from daeron.text.table import table
from daeron_node.records.model import read_model


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("models", nargs=2, metavar="DIR_OR_MODEL", help="a run's folder, or its model.json")
    parser.add_argument("--csv", type=Path, metavar="FILE", help="also write the test there")


def main(args: argparse.Namespace) -> int:
    models = list(map(read_model, args.models))
    test = likelihood_ratio(*models)
    rows = [
        (
            path,
            str(parameter_count(it)),
            *(f"{number_in(it.details, key):.8g}" for key in ("log_likelihood", "aic")),
        )
        for path, it in zip(args.models, models, strict=True)
    ]
    show(table([("", "parameters", "log-likelihood", "AIC"), *rows], right=(1, 2, 3)))
    show(f"\n{likelihood_ratio_text(test)}")
    if args.csv:
        Tidy(test._fields, [test]).to_csv(args.csv)
    return 0
