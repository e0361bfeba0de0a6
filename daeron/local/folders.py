"""Choosing a run's folder, so that it never mixes with an earlier run or destroys one."""

import contextlib
import itertools
from pathlib import Path

from daeron_node.errors import InputError
from daeron_node.records import layout
from daeron_node.records.files import OWNER_ONLY, make_folder

_DEFAULT = "daeron-out"


def holds_results(out: Path) -> bool:
    """A run that failed before its job began leaves only lines that say so, and those are no result."""
    try:
        logs = [layout.coordinator_log(out), *out.glob("logs/*.jsonl")]
        return (
            layout.model_file(out).exists()
            or layout.models_folder(out).exists()
            or layout.coordinator_checkpoint(out).exists()
            or any(layout.node_checkpoint(out, "any").parent.glob("*.ckpt"))
            or any(_has_losses(log) for log in logs if log.exists())
        )
    except OSError as error:
        raise InputError(f"can't look into {out}: {error.strerror}; choose another --out") from None


def _has_losses(log: Path) -> bool:
    with open(log, "rb") as lines:
        return any(b'"loss",' in line for line in lines)


def release_if_unused(out: Path) -> None:
    with contextlib.suppress(OSError):
        out.rmdir()


def claim_folder(wanted: str | Path | None, resume: bool) -> Path:
    if wanted is None and not resume:
        for number in itertools.count(1):
            out = Path(_DEFAULT if number == 1 else f"{_DEFAULT}-{number}")
            try:
                out.mkdir(OWNER_ONLY)
            except FileExistsError:
                continue
            except OSError as error:
                raise InputError(f"can't make the folder {out}: {error.strerror}; choose an --out") from None
            return out
    out = Path(wanted or _DEFAULT)
    if not resume and holds_results(out):
        raise InputError(f"{out} holds the results of an earlier run; choose another --out, or pass --resume")
    make_folder(out)
    return out
