"""daeron node"""

import argparse
import functools
import itertools
import os

from daeron.cli.console import say
from daeron.cli.flags import (
    add_client_flags,
    add_link_fault_flags,
    add_monitor_flag,
    add_objective_flag,
    add_outbound_flag,
    add_split_flags,
    bounded,
)
from daeron.text.read_flags import add_site_flags, site_options
from daeron_node.errors import InputError
from daeron_node.profiling.min_count import DEFAULT_MIN_COUNT, check_min_count, check_row_count
from daeron_node.protocol.settings import Settings
from daeron_node.runtime.faults import Faults
from daeron_node.runtime.node import Agree, run_node
from daeron_node.runtime.objectives import hint_at_labels, read_options
from daeron_node.runtime.options import NodeOptions
from daeron_node.runtime.ranks import PLACEHOLDER, find_rank
from daeron_node.shards.load import open_file
from daeron_node.shards.shard import Shard, take_part
from daeron_node.shards.synthetic import paper_shard

_RANKED = ("name", "data", "shard", "out")


def configure(parser: argparse.ArgumentParser) -> None:
    add_client_flags(parser, listens=True)
    add = parser.add_argument
    add("--name", required=True, help="this node's name, which it keeps across restarts")
    add("--data", metavar="FILE", help="this node's rows")
    add(
        "--follow", action="store_true", help="take up rows that are appended to the file, or replace its own"
    )
    add("--once", action="store_true", help="in a job with --keep-departed, leave a summary and exit")
    add(
        "--min-count",
        type=bounded(int, 1),
        metavar="N",
        help="the fewest rows that this site, or one of its levels, may have; 1 turns the rule off "
        f"(default: {DEFAULT_MIN_COUNT} with --secret-file or --insecure, unless there is --shard)",
    )
    add("--out", required=True, metavar="DIR", help="for the log and the checkpoint")
    add(
        "--synthetic",
        type=bounded(int, 0),
        metavar="K",
        help="in place of --data: agent K of the paper's problem",
    )
    add("--shard", metavar="K/N", help="keep only part K, counted from 0, of N parts of the file")
    add(
        "--rank",
        default="",
        metavar="K",
        help="what {rank} stands for in --name, --data, --shard and --out: a number, a name such as node-3, "
        "or 'free' for the lowest that no running node in --out holds (default: Slurm's SLURM_PROCID)",
    )
    add_split_flags(parser)
    add_objective_flag(parser)
    add(
        "--method", default="", metavar="MODULE:NAME", help="the class of the job's method, if it is your own"
    )
    network = parser.add_argument_group("the network")
    add = network.add_argument
    add(
        "--bind",
        default="",
        metavar="HOST:PORT",
        help="where to listen for peers; the port may be a range, A-B",
    )
    add("--advertise", default="", metavar="HOST[:PORT]", help="where peers reach this node, if not there")
    add_outbound_flag(network)
    add("--edge", action="store_true", help="talk to one hub, and take no row in the table")
    add_monitor_flag(network)
    faults = parser.add_argument_group("faults on demand")
    add_link_fault_flags(faults)
    faults.add_argument(
        "--slowdown", type=bounded(float, 1, 1000), default=1.0, metavar="X", help="work X times slower"
    )
    add_site_flags(parser.add_argument_group("how the file was saved"))


def _parse_shard(text: str) -> tuple[int, int]:
    part, _, parts = text.partition("/")
    if not (part.isdecimal() and parts.isdecimal() and int(part) < int(parts)):
        raise InputError(f"--shard {text!r} is not K/N, with K from 0 to N - 1")
    return int(part), int(parts)


def _min_count(args: argparse.Namespace) -> int:
    """A job with the user's own secret, or on parts of one file, has one owner."""
    has_other_parties = (args.secret_file or args.insecure) and not args.shard
    return int(args.min_count or (DEFAULT_MIN_COUNT if has_other_parties else 1))


def _fill_in_rank(args: argparse.Namespace) -> None:
    ranked = [flag for flag in _RANKED if PLACEHOLDER in (getattr(args, flag) or "")]
    if args.rank and not ranked:
        raise InputError(f"--rank has no effect: put {PLACEHOLDER} in --name, and in --data or --shard")
    if ranked:
        rank = find_rank(args.rank, args.out)
        for flag in ranked:
            setattr(args, flag, getattr(args, flag).replace(PLACEHOLDER, str(rank)))


def main(args: argparse.Namespace) -> int:
    _fill_in_rank(args)
    if (args.data is None) == (args.synthetic is None):
        raise InputError("give --data FILE, or else --synthetic K")
    if args.data is not None and not os.path.exists(args.data):
        raise InputError(f"{args.data}: there is no such file")
    part = _parse_shard(args.shard) if args.shard else None

    if args.follow and not os.path.isfile(args.data or ""):
        raise InputError("--follow needs --data with a regular file")
    revisions = itertools.count()
    say_once = functools.lru_cache(maxsize=64)(say)  # a followed file is read again and again

    def load(settings: Settings, agree: Agree) -> tuple[Shard, int]:
        if args.data is None:
            return paper_shard(args.synthetic, args.seed), 0
        options = read_options(settings, site_options(args))
        if not (part or options.site):  # the parts of one file are no sites
            options = options._replace(site=args.name)
        opened = open_file(args.data, options, say_once, growing=args.follow)
        if samples := opened.samples:
            samples.part = part or samples.part
            check_row_count(int(samples.rows.sum()), _min_count(args), args.data)
        shard = opened.shard(agree(samples) if samples else ())
        hint_at_labels([shard], settings, say_once)
        if part:
            shard = take_part(shard, *part, args.split, args.seed)
        check_min_count(shard, _min_count(args), args.data)
        return shard, next(revisions)

    options = NodeOptions(
        args.join, args.name, args.out, args.bind, args.advertise, args.secret_file, args.insecure, args.edge,
        args.objective, Faults(args.delay_ms / 1000, args.lose, args.slowdown, args.seed), args.monitor,
        args.outbound, args.socks, args.data or "", args.follow, args.once, args.method,
    )  # fmt: skip
    run_node(options._replace(narrates=True), load, say)
    return 0
