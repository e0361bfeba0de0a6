"""The counts behind survival curves, as survival.json holds them."""

import json
from pathlib import Path
from typing import Any

import numpy as np

from daeron_node.arrays import Floats
from daeron_node.errors import InputError
from daeron_node.protocol.curves import Curves

FORMAT = 1
FILE_NAME = "survival.json"
_BY_GROUP = ("rows", "expected")
_BY_TIME = ("at_risk", "events", "censored", "exposed")


def curves_to_json(curves: Curves) -> bytes:
    fields = {key: it.tolist() if isinstance(it, np.ndarray) else it for key, it in curves._asdict().items()}
    return json.dumps({"format": FORMAT} | fields).encode() + b"\n"


def curves_from_json(content: bytes) -> Curves:
    """Raises InputError for anything that `curves_to_json` could not have given."""
    try:
        record = json.loads(content)
        if record["format"] > FORMAT:
            raise InputError(
                f"it has format {record['format']}, and this daeron reads up to {FORMAT}; upgrade it"
            )
        return _curves(record)
    except (KeyError, TypeError, ValueError, OverflowError, RecursionError) as error:
        if isinstance(error, InputError):
            raise
        raise InputError(f"it holds no survival curves ({error!r})") from None


def _curves(record: dict[str, Any]) -> Curves:
    groups, times = tuple(map(str, record["groups"])), np.array(record["times"], dtype=float).ravel()
    counts: dict[str, Floats] = {
        key: np.array(record[key], dtype=float).reshape(len(groups)) for key in _BY_GROUP
    }
    counts |= {key: np.array(record[key], dtype=float).reshape(len(groups), len(times)) for key in _BY_TIME}
    log_rank, freedom = float(record["log_rank"]), int(record["freedom"])
    numbers = np.concatenate([*counts.values(), np.abs(times), np.diff(times), log_rank], axis=None)
    are_sane = ((numbers >= 0) & (numbers < 1e200)).all() and (counts["events"] <= counts["exposed"]).all()
    if not (are_sane and len(times) and 0 <= freedom < len(groups)):
        raise ValueError("a number is out of range")
    event, is_exact = str(record["event"]), record["is_exact"] is True
    return Curves(groups, times, log_rank=log_rank, freedom=freedom, event=event, is_exact=is_exact, **counts)


def read_curves(folder: Path) -> Curves:
    path = folder / FILE_NAME
    try:
        return curves_from_json(path.read_bytes())
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror}") from None
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
