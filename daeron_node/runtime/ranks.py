"""One command line for many nodes: a scheduler's number for each stands in for {rank}."""

import os
import re
from pathlib import Path

from daeron_node.errors import InputError
from daeron_node.limits import MAX_NODES
from daeron_node.records.files import hold_lock

PLACEHOLDER = "{rank}"
_TAKEN = "taken"


def find_rank(given: str, out: str) -> int:
    """`given` is --rank: a number, a name that ends in one, "free", or empty under Slurm."""
    if given == "free":
        return _claim(out)
    text = given or os.environ.get("SLURM_PROCID", "")
    if not text:
        raise InputError(f"{PLACEHOLDER} needs --rank, or a task that Slurm has started")
    if not (found := re.fullmatch(r"(?:.+-)?([0-9]{1,9})", text)):
        raise InputError(f"--rank {text!r} is not a number, a name such as node-3, or 'free'")
    return int(found[1])


def _claim(out: str) -> int:
    """The lowest rank that no running node in `out` holds. It is free again when this process ends."""
    if PLACEHOLDER in out:
        raise InputError(f"with --rank free the nodes share one --out, so it can't have {PLACEHOLDER} in it")
    for rank in range(MAX_NODES):
        try:
            hold_lock(Path(out, "state", "ranks", f"{rank}.lock"), _TAKEN)
        except InputError as error:
            if str(error) != _TAKEN:
                raise
        else:
            return rank
    raise InputError(f"all {MAX_NODES:,} ranks in {out} are held by running nodes")
