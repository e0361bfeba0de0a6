"""How the owner of a local cluster and its launcher pass things to each other."""

import json
import os
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from daeron_node.arrays import Floats
from daeron_node.model.coded_design import CodedDesign
from daeron_node.model.design import Design
from daeron_node.protocol.codec import pack, unpack
from daeron_node.protocol.schema import Schema, feature_count
from daeron_node.shards.shard import ROW_VALUES, Shard
from daeron_node.system import replace

_CODED = ("numbers", "places", "codes")
_SPARSE = ("starts", "columns", "values")

TIME_TO_LEAVE = 2.0  # for a process whose cluster is closed, before it is killed


class _Origin(NamedTuple):
    """The fields of a shard that say where its rows came from."""

    dropped_rows: int
    units: tuple[tuple[str, str], ...]
    part: tuple[int, int]


def write_line(descriptor: int, record: dict[str, Any]) -> None:
    data = (json.dumps(record) + "\n").encode()
    while data:
        data = data[os.write(descriptor, data) :]


class LineReader:
    def __init__(self, descriptor: int) -> None:
        self.descriptor, self.rest, self.ended = descriptor, b"", False

    def read(self) -> list[dict[str, Any]]:
        """The whole lines that have arrived. Call it when the descriptor is readable."""
        chunk = os.read(self.descriptor, 2**16)
        self.ended = not chunk
        *lines, self.rest = (self.rest + chunk).split(b"\n")
        return [json.loads(line) for line in lines]


def park_shard(shard: Shard, path: str, revision: int = 0) -> None:
    """A node that follows `path` sees the old rows or the new."""
    arrays = {"schema": np.frombuffer(pack(shard.schema), np.uint8), "revision": np.array(revision)}
    origin = _Origin(shard.dropped_rows, shard.units, shard.part)
    arrays["origin"] = np.frombuffer(pack(origin), np.uint8)
    arrays |= _feature_arrays(shard.features)
    arrays |= {name: values for name in ROW_VALUES if (values := getattr(shard, name)) is not None}
    with open(draft := Path(path + ".new"), "wb") as file:
        for array in (np.array(list(arrays)), *arrays.values()):
            np.save(file, array, allow_pickle=False)
    replace(draft, Path(path))


def load_parked_shard(path: str) -> tuple[Shard, int]:
    """The rows and their revision."""
    with open(path, "rb") as file:
        names = np.load(file, allow_pickle=False).tolist()
        arrays = {name: np.load(file, allow_pickle=False) for name in names}
    schema = unpack(Schema, arrays["schema"].tobytes())
    row_values = {name: arrays[name] for name in ROW_VALUES if name in arrays}
    origin = unpack(_Origin, arrays["origin"].tobytes())
    shard = Shard(_features(arrays, feature_count(schema)), schema=schema, **row_values, **origin._asdict())
    return shard, int(arrays["revision"])


def _feature_arrays(features: Floats | Design) -> dict[str, Any]:
    if isinstance(features, np.ndarray):
        return {"dense": features}
    names = _CODED if isinstance(features, CodedDesign) else _SPARSE
    return {name: getattr(features, name) for name in names}


def _features(arrays: dict[str, Any], width: int) -> Any:
    if "dense" in arrays:
        return arrays["dense"]
    if "codes" in arrays:
        return CodedDesign(**{name: arrays[name] for name in _CODED}, width=width)
    from daeron_node.model.sparse_design import SparseDesign

    return SparseDesign(**{name: arrays[name] for name in _SPARSE}, width=width)
