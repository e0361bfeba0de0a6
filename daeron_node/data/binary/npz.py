"""Reads NumPy's .npz and .npy files, and SciPy's .npz. Pickled arrays are refused: they can run code."""

import io
import math
import warnings
import zipfile
from typing import IO, Any

import numpy as np
from numpy.lib import format as npy
from numpy.typing import NDArray

from daeron_node.data.budget import check_cells, check_nonzeros
from daeron_node.data.formats import refusing_damage
from daeron_node.data.frames import read_memory
from daeron_node.data.selection import Selection
from daeron_node.data.table import Table
from daeron_node.errors import InputError
from daeron_node.extras import require
from daeron_node.limits import check_column_count, check_feature_count, check_width
from daeron_node.protocol.names import listed, match_names, quoted

_NAME_ARRAYS = ("columns", "feature_names")


def read_npz(file: io.BufferedReader, selection: Selection) -> Table:
    """One 2-D array, with the target beside it or as a column of it; or one 1-D array for each column."""
    with refusing_damage(".npz"), warnings.catch_warnings(action="ignore"):  # old versions' headers warn
        arrays: dict[str, Any] = _arrays(file)
        if {"format", "shape", "data"} <= arrays.keys() and not arrays["format"].shape:
            arrays["X"] = _sparse_matrix(arrays)
    matrices = [name for name, array in arrays.items() if array.ndim == 2 or array.dtype.names]
    if len(matrices) > 1:
        matrices = [name for name in matrices if name in ("X", "x")]
    if not matrices and all(array.ndim == 1 or not array.shape for array in arrays.values()):
        return read_memory({name: array for name, array in arrays.items() if array.ndim}, selection)
    if len(matrices) != 1:
        raise InputError(f"the file needs one 2-D array X and a target y, but it has {listed(arrays)}")
    X = arrays.pop(matrices[0])
    options = selection.options
    if headers := [arrays.pop(name) for name in _NAME_ARRAYS if name in arrays]:
        options = options._replace(names=options.names or tuple(headers[0].astype(str).ravel().tolist()))
    apart = {}
    for role, name in selection.terms.items():
        if (place := match_names([name], list(arrays))[0]) is not None:
            apart[role] = arrays.pop(list(arrays)[place])
    target_is_in_matrix = match_names([options.target], options.names or X.dtype.names or ()) != [None]
    if selection.wants_target and not target_is_in_matrix and (others := list(arrays)):
        found = [place for place in match_names([options.target, "y", "target"], others) if place is not None]
        if not found and len(others) > 1:
            raise InputError(f"say with --target which of the arrays {listed(others)} is the target")
        name = others[found[0] if found else 0]
        apart["target"], options = arrays[name], options._replace(target=options.target or name)
    return read_memory(
        X, Selection(options, selection.notify, selection.model, apart, selection.whole_arrays)
    )


def _sparse_matrix(arrays: dict[str, Any]) -> Any:
    """Takes what `scipy.sparse.save_npz` wrote out of the arrays. SciPy's own loader checks no index."""
    sparse = require("scipy.sparse", "sparse", "a sparse matrix's .npz file")
    kind, values = str(arrays.pop("format").astype(str)), arrays.pop("data")
    rows, width = map(int, arrays.pop("shape"))
    arrays.pop("_is_array", None)
    check_width(width)
    check_nonzeros(values.size + rows)
    if kind == "coo":
        places = arrays.pop("coords") if "coords" in arrays else (arrays.pop("row"), arrays.pop("col"))
        return sparse.coo_array((values, tuple(places)), shape=(rows, width))
    if kind not in ("csr", "csc"):
        raise InputError(f"the sparse matrix has the format {quoted(kind)}; save it after .tocsr()")
    starts = arrays.pop("indptr")
    matrix = getattr(sparse, f"{kind}_array")((values, arrays.pop("indices"), starts), shape=(rows, width))
    matrix.check_format(full_check=True)
    if (np.diff(matrix.indptr) < 0).any():
        raise ValueError("indptr must not decrease")
    return matrix


def _arrays(file: io.BufferedReader) -> dict[str, NDArray[Any]]:
    if file.peek(6).startswith(npy.MAGIC_PREFIX):
        return {"X": _read_array(file, "X")}
    with zipfile.ZipFile(file) as archive:
        members = archive.namelist()
        if not members or not all(member.endswith(".npy") for member in members):
            raise InputError(
                "the file is a zip archive; unpack it, or save the table as CSV, which may be gzipped"
            )
        check_column_count(len(members) - 1)
        check_cells(sum(info.file_size for info in archive.infolist()) // 8, 1, " when unpacked")
        arrays = {}
        for member in members:
            with archive.open(member) as stream:
                arrays[member[:-4]] = _read_array(stream, member[:-4])
        return arrays


def _read_array(stream: IO[bytes], name: str) -> NDArray[Any]:
    read_header = npy.read_array_header_1_0 if npy.read_magic(stream) == (1, 0) else npy.read_array_header_2_0
    shape, _, dtype = read_header(stream)
    if dtype.hasobject:
        raise InputError(
            f"the array {quoted(name)} holds pickled objects, which daeron never loads; "
            "save it as numbers, or as text with astype(str)"
        )
    width = math.prod(shape[1:])
    check_feature_count(width - 1)
    check_cells(shape[0] if shape else 1, width * math.ceil(dtype.itemsize / 8))
    stream.seek(0)
    array = np.asarray(npy.read_array(stream, allow_pickle=False))
    for part in [array[field] for field in dtype.names or ()] or [array]:
        if part.dtype.kind == "U":  # NumPy takes any four bytes for a character
            part.astype(part.dtype.newbyteorder("<"), copy=False).tobytes().decode("utf-32-le")
    return array
