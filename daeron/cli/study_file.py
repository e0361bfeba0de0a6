"""A study's TOML file, as the list of its trials."""

import argparse
import itertools
import math
import os
from collections.abc import Iterator
from typing import Any, NamedTuple

from daeron.cli.commands import Parser, command_parser, flags_of
from daeron.cli.flags import bounded
from daeron.cli.job_file import checked_keys
from daeron.cli.parser import converted
from daeron.cli.run_plan import run_settings
from daeron.lab.gap.judge import NoTrueGap, check_measurable
from daeron.lab.study.trial import Flags, Trial
from daeron.text.read_flags import name_list
from daeron.text.toml import load_toml
from daeron_node.errors import InputError
from daeron_node.protocol.declaration import Group
from daeron_node.protocol.settings import FIELDS, Settings

MAX_TRIALS = 100_000
MAX_ROUNDS = 100_000  # in lock step
OWN_FLAGS = ("processes", "workers", "out", "json")
# On the graph `random`, the leader would talk to every node.
_DEFAULTS = {"seconds": 10.0, "topology": "regular"}
_UNUSED = {"job", "out", "resume", "seed", "dashboard", "dashboard-port", "bind", "monitor"}
_UNUSED |= {"secret-file", "insecure", "relay"}
# All else is the problem or the network, which every method must meet alike.
_OF_A_METHOD = {"hubs"} | {
    field.flag.removeprefix("--")
    for field in FIELDS.values()
    if field.setting.group in (Group.EFFORT, Group.PAPER)
}

_Keys = dict[str, tuple[str, Any]]  # each flag's place in the file, and its value


class Study(NamedTuple):
    trials: list[Trial]
    own: _Keys  # flags of `daeron study` itself


def trial_parser() -> Parser:
    parser = command_parser("run")[1]
    parser.add_argument("--step-ms", type=bounded(float, 0.001, 60_000), default=5.0)
    parser.add_argument("--lock-step", choices=("graph", "pairs"))
    return parser


def arguments(parser: Parser, flags: Flags, files: list[str], seed: int) -> argparse.Namespace:
    """As `daeron run` would have them."""
    args, actions = parser.parse_args([]), flags_of(parser)
    for flag, value in flags.items():
        setattr(args, actions[flag].dest, converted(actions[flag], value, flag))
    args.files, args.seed = files, seed
    if args.method not in (None, "auto") and args.tol is None:
        args.tol = 0.0  # a baseline runs as its paper has it, and never rests on our estimate of its gap
    return args


def read_study(path: str) -> Study:
    document, parser = load_toml(path, "study"), trial_parser()
    actions = {flag: action for flag, action in flags_of(parser).items() if flag not in _UNUSED}
    tables = document.pop("methods", {"default": {}})
    if not (isinstance(tables, dict) and tables and all(isinstance(it, dict) for it in tables.values())):
        raise InputError(f"{path}: each method is a table, such as [methods.baseline]")
    known = {*actions, *OWN_FLAGS, "files", "seeds"}
    top = checked_keys(path, document, known, known)
    files, seeds = _listed(top.pop("files", ("", [])), str), _listed(top.pop("seeds", ("", [0])), int)
    if not seeds or len(set(seeds)) < len(seeds):
        raise InputError(f"{path}: seeds must be a list of different whole numbers")
    own = {flag: top.pop(flag) for flag in OWN_FLAGS if flag in top}
    inherited = {flag: top.pop(flag) for flag in _OF_A_METHOD - {"topology"} if flag in top}
    methods = {}
    for name, table in tables.items():
        methods[name] = keys = checked_keys(path, table, known, known, f"methods.{name}")
        for flag in sorted(keys.keys() - _OF_A_METHOD):
            raise InputError(f"{keys[flag][0]} belongs at the top of the file: every method meets the same")
    trials = []
    for case, shared in _combinations(top, actions):
        for name, keys in methods.items():
            for choice, chosen in _combinations(dict(sorted(inherited.items())) | keys, actions):
                flags = _DEFAULTS | shared | chosen
                _check(arguments(parser, flags, files, 0), f"{path}: [methods.{name}]")
                trials += [Trial(case, name, choice, seed, flags, files) for seed in seeds]
                if len(trials) > MAX_TRIALS:
                    raise InputError(f"{path} is past the limit of {MAX_TRIALS:,} trials")
    return Study(trials, own)


def _listed(key: tuple[str, Any], kind: type) -> list[Any]:
    source, value = key
    items = value if isinstance(value, list) else [value]
    if not all(type(item) is kind and "\0" not in str(item) for item in items):
        raise InputError(f"{source} must be a list of {'paths' if kind is str else 'whole numbers'}")
    return items


def _combinations(keys: _Keys, actions: dict[str, argparse.Action]) -> Iterator[tuple[str, Flags]]:
    """A list is swept, unless its flag takes a list."""
    swept = {}
    for flag, (source, value) in keys.items():
        action = actions[flag]
        if isinstance(value, list) and not (
            action.type is name_list or isinstance(action, argparse._AppendAction)
        ):
            if not value or len(set(map(repr, value))) < len(value):
                raise InputError(f"{source} must be a list of different values, and not empty")
            swept[flag] = value
        for item in swept.get(flag, [value]):
            converted(action, item, source)
    if math.prod(map(len, swept.values())) > MAX_TRIALS:
        raise InputError(f"the lists of {', '.join(swept)} are past the limit of {MAX_TRIALS:,} trials")
    fixed = {flag: value for flag, (_, value) in keys.items()}
    for values in itertools.product(*swept.values()):
        chosen = dict(zip(swept, values, strict=True))
        yield ", ".join(f"{flag} {_short(it, swept[flag])}" for flag, it in chosen.items()), fixed | chosen


def _short(value: object, among: list[object]) -> str:
    """A path is named by its file, if that tells it from the others."""
    names = [os.path.basename(str(each)) for each in among]
    return os.path.basename(str(value)) if len(set(names)) == len(names) else str(value)


def _check_lock_step(args: argparse.Namespace, settings: Settings) -> None:
    if settings.method not in ("plain", "dgd", "dgd-pairwise"):
        raise InputError("lock-step is for the paper's methods: plain, dgd and dgd-pairwise")
    if args.delay_ms or args.lose or args.slow or args.hubs:
        raise InputError("lock-step has no delay-ms, lose, slow or hubs")
    if not 1 <= round(1000 * args.seconds / args.step_ms) <= MAX_ROUNDS:
        raise InputError(f"in lock step, seconds over step-ms must come to 1 to {MAX_ROUNDS:,} rounds")


def _check(args: argparse.Namespace, place: str) -> None:
    try:
        if not args.seconds:
            raise InputError("seconds must be above 0")
        settings, _ = run_settings(args)
        check_measurable(settings)
        if settings.tune:
            raise InputError(f"every method must meet the same penalty, so {settings.tune} can't be auto")
        if args.lock_step:
            _check_lock_step(args, settings)
    except InputError as error:
        raise InputError(f"{place}: {error}") from None
    except NoTrueGap as error:
        raise InputError(f"{place}: a study needs the true gap, and {error}") from None
