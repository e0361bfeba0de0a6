"""Reads NumPy's .npz and .npy files. Pickled arrays are refused, since loading one can run code."""

import io
import math
import zipfile
import zlib
from typing import IO, Any

import numpy as np
from numpy.lib import format as npy
from numpy.typing import NDArray

from daeron_node.data.budget import check_cells
from daeron_node.data.memory import read_memory
from daeron_node.data.selection import Selection
from daeron_node.data.table import Table
from daeron_node.errors import InputError
from daeron_node.protocol.schema import check_feature_count, listed, match_names, quoted

_NAME_ARRAYS = ("columns", "feature_names")


def read_npz(file: io.BufferedReader, selection: Selection) -> Table:
    """One 2-D array, with the target beside it or as a column of it; or one 1-D array for each column."""
    try:
        arrays = _arrays(file)
    except InputError:
        raise
    except (ValueError, EOFError, OSError, RuntimeError, zipfile.BadZipFile, zlib.error) as error:
        raise InputError(f"the file is no readable .npz file ({error})") from None
    matrices = [name for name, array in arrays.items() if array.ndim == 2]
    if len(matrices) > 1:
        matrices = [name for name in matrices if name in ("X", "x")]
    if not matrices and all(array.ndim == 1 or not array.shape for array in arrays.values()):
        return read_memory({name: array for name, array in arrays.items() if array.ndim}, None, selection)
    if len(matrices) != 1:
        raise InputError(f"the file needs one 2-D array X and a target y, but it has {listed(arrays)}")
    X = arrays.pop(matrices[0])
    options = selection.options
    if headers := [arrays.pop(name) for name in _NAME_ARRAYS if name in arrays]:
        options = options._replace(names=options.names or tuple(headers[0].astype(str).ravel().tolist()))
    y = None
    if selection.wants_target and arrays:
        others = list(arrays)
        found = [place for place in match_names([options.target, "y", "target"], others) if place is not None]
        in_matrix = match_names([options.target], options.names) != [None]
        if not in_matrix and (found or len(others) == 1):
            name = others[found[0] if found else 0]
            y, options = arrays[name], options._replace(target=options.target or name)
        elif not in_matrix:
            raise InputError(f"say with --target which of the arrays {listed(others)} is the target")
    return read_memory(X, y, Selection(options, selection.notify, selection.model))


def _arrays(file: io.BufferedReader) -> dict[str, NDArray[Any]]:
    if not file.seekable():
        raise InputError("NumPy files can't be read from a pipe; pass the file's name")
    if file.peek(6).startswith(npy.MAGIC_PREFIX):
        return {"X": _read_array(file, "X")}
    with zipfile.ZipFile(file) as archive:
        members = archive.namelist()
        if not members or not all(member.endswith(".npy") for member in members):
            kind = "a workbook" if {"[Content_Types].xml", "mimetype"} & set(members) else "a zip archive"
            raise InputError(f"the file is {kind}; save the table as CSV, which may be gzipped")
        check_feature_count(len(members) - 1)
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
    return np.asarray(npy.read_array(stream, allow_pickle=False))
