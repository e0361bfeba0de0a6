"""Choosing a run's folder, so that it never mixes with an earlier run or destroys one."""

import itertools
from pathlib import Path

from daeron_node.errors import InputError
from daeron_node.records import layout
from daeron_node.records.files import make_folder

_DEFAULT = "daeron-out"


def holds_results(out: Path) -> bool:
    files = (layout.model_file(out), layout.coordinator_log(out), layout.coordinator_checkpoint(out))
    return any(path.exists() for path in files) or any(out.glob("logs/*.jsonl"))


def claim_folder(wanted: str | Path | None, resume: bool) -> Path:
    if wanted is None and not resume:
        for number in itertools.count(1):
            out = Path(_DEFAULT if number == 1 else f"{_DEFAULT}-{number}")
            try:
                out.mkdir()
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
