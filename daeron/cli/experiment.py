"""daeron experiment"""

import argparse
import json
import signal
import tempfile
from pathlib import Path

from daeron.cli.console import say, show
from daeron.cli.flags import bounded
from daeron.lab.paper.experiment import METHODS, Experiment, Result, Variant
from daeron.lab.paper.figures import draw, write_curves
from daeron.local.folders import claim_folder
from daeron.text.table import table
from daeron_node.errors import DaeronError, InputError
from daeron_node.extras import require
from daeron_node.model.constraints import FORMS, parse_constraint
from daeron_node.protocol.settings import MEMORIES, STEP_RULES

_GAMMAS = {"static": 0.1, "open": 1.0}
_TITLES = {"static": "Static network", "open": "Open network"}
_HORIZONS = 40
_FEWEST_ON_PROCESSES = 40
_gamma = bounded(float, 1e-12, 10**6)


def configure(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("network", choices=tuple(_GAMMAS), help="the 8 x 8 grid, or agents that come and go")
    add("--step", type=_gamma, metavar="GAMMA", help="the effective rate (default: 0.1 static, 1 open)")
    add("--sweep", type=_gammas, default=[], metavar="A,B", help="more rates for the figure and the table")
    add("--rounds", type=bounded(int, 1, 200_000), default=2000, metavar="T", help="(default: 2000)")
    add("--seed", type=int, default=0, metavar="N", help="for the data and the schedule")
    add("--json", action="store_true", help="print the results at --step as JSON")
    add("--out", metavar="DIR", help="for the figure (default: a new daeron-out, or none with --json)")
    add("--processes", action="store_true", help="run each agent as a real node, in place of lock step")
    add = parser.add_argument_group("the paper's variants").add_argument
    add("--step-rule", choices=STEP_RULES, default="constant", help="DAERON's step; DGD keeps --step")
    add("--radius", type=bounded(float, 1e-12, 10**6), metavar="R0", help="(default: the true distance)")
    add("--memory", choices=MEMORIES, default="table", help="how DAERON keeps its subgradients")
    add("--buffer", type=bounded(int, 1, 100_000), metavar="N", help="the subgradients kept of each agent")
    add("--constraint", default="", metavar="SET", help=f"keep the models in a set: {FORMS}")
    add("--average", action="store_true", help="judge each agent's running average of its iterates")


def _gammas(text: str) -> list[float]:
    return [_gamma(part) for part in text.split(",")]


def _check(args: argparse.Namespace) -> None:
    parse_constraint(args.constraint)
    for wrong, message in (
        (args.buffer and args.memory != "buffer", "--buffer needs --memory buffer"),
        (args.radius and args.step_rule == "constant", "--radius needs a --step-rule other than constant"),
        (args.sweep and args.step_rule != "constant", "--sweep needs --step-rule constant"),
        (args.sweep and args.json and not args.out, "--sweep with --json needs --out, for the figure"),
        (args.average and args.processes, "--average can't be judged with --processes: logs hold iterates"),
        (
            args.processes and args.rounds < _FEWEST_ON_PROCESSES,
            f"--processes needs --rounds of at least {_FEWEST_ON_PROCESSES}",
        ),
    ):
        if wrong:
            raise InputError(message)


def main(args: argparse.Namespace) -> int:
    _check(args)
    require("scipy", "paper")
    out = None
    if args.out or not args.json:
        require("matplotlib", "paper")
        out = claim_folder(args.out, resume=False)
        if any(out.glob(f"{args.network}[.-]*")):
            raise InputError(f"{out} holds an earlier {args.network} experiment; choose another --out")
    variant = Variant._make(getattr(args, field) for field in Variant._fields)
    experiment = Experiment(args.network, args.rounds, args.seed, variant, _HORIZONS if out else 1)
    gammas = dict.fromkeys([args.step or _GAMMAS[args.network], *args.sweep])
    results = [_run(experiment, method, gamma, args, out) for gamma in gammas for method in METHODS]
    as_json = json.dumps({result.method: result.to_json() for result in results[: len(METHODS)]})
    show(as_json if args.json else _describe(results))
    if out is not None:
        _save(results, as_json, args, out / args.network)
    return 0


def _run(
    experiment: Experiment, method: str, gamma: float, args: argparse.Namespace, out: Path | None
) -> Result:
    if not args.processes:
        return experiment.in_lock_step(method, gamma)
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    say(f"running {method.upper()} on real processes for {args.rounds:,} rounds")
    if out is not None:
        return experiment.on_processes(method, gamma, out / f"{args.network}-{method}-{gamma}", say)
    with tempfile.TemporaryDirectory(prefix="daeron-") as folder:
        return experiment.on_processes(method, gamma, Path(folder), say)


def _describe(results: list[Result]) -> str:
    rows = [["", "gamma", "instantaneous gap", "running loss", "of the reference agent"]]
    for result in results:
        step = "by rule" if "radius" in result.details else f"{result.gamma:g}"
        rows.append([result.method.upper(), step, *(f"{x:.3g}" for x in result.measures.summary().values())])
    details = [
        [name.replace("_", " "), "none applies" if value is None else f"{value:.5g}"]
        for name, value in results[0].details.items()
    ]
    return f"{table(rows, right=(1, 2, 3, 4))}\n\nDAERON\n{table(details, right=(1,))}"


def _save(results: list[Result], as_json: str, args: argparse.Namespace, stem: Path) -> None:
    title = (
        f"{_TITLES[args.network]}, seed {args.seed}, {'real processes' if args.processes else 'lock step'}"
    )
    try:
        stem.with_suffix(".json").write_text(as_json + "\n")
        write_curves(results, stem.with_suffix(".csv"))
        draw(results, args.network == "static", title, stem.with_suffix(".png"))
    except OSError as error:
        raise DaeronError(f"can't write in {stem.parent}: {error.strerror}") from None
    say(f"wrote {stem}.png, .csv and .json")
