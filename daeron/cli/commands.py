"""The commands, and each one's parser."""

import argparse
import importlib
from types import ModuleType
from typing import NoReturn

from daeron_node.errors import InputError

COMMANDS = {
    "run": "fit a model with a coordinator and nodes on this machine",
    "coordinator": "hold a job's settings and membership",
    "node": "join a job with one file of data",
    "status": "show a job's nodes and model",
    "dashboard": "serve a live page of a running job",
    "stop": "end a job",
    "forget": "stop counting a site that has gone",
    "describe": "show the counts, means and quartiles of files, as a paper's first table",
    "show": "print a model's table, from a folder or a running job",
    "survival": "give Kaplan-Meier curves and the log-rank test of files",
    "compare": "test a model against a smaller one of the same rows",
    "predict": "apply a model to a file",
    "report": "write a page that shows a run",
    "secret": "make the secret that a job's machines share",
    "key": "make a party's key for a consortium",
    "site": "serve a consortium's analyses from one file of data",
    "ask": "ask a consortium for an analysis",
    "doctor": "find out why this machine can't join a job",
    "simulate": "run a seeded schedule of faults on a virtual network",
    "study": "compare methods under the same churn, from one TOML file",
    "experiment": "reproduce the paper's experiments",
}


class Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        raise InputError(f"{message} (see {self.prog} --help)")


def command_parser(name: str) -> tuple[ModuleType, Parser]:
    """Only the chosen command is imported, which keeps start-up short."""
    command = importlib.import_module(f"daeron.cli.{name}")
    epilog = "Every flag can also be set in the environment: --secret-file as DAERON_SECRET_FILE, and so on."
    description = COMMANDS[name].capitalize() + "."
    parser = Parser(f"daeron {name}", description=description, epilog=epilog, allow_abbrev=False)
    command.configure(parser)
    return command, parser


def flags_of(parser: argparse.ArgumentParser) -> dict[str, argparse.Action]:
    """A parser's flags by their long names, without the dashes in front."""
    return {
        option[2:]: action
        for action in parser._actions
        for option in action.option_strings
        if option.startswith("--") and option != "--help"
    }
