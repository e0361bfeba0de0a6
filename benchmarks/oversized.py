"""Inputs past each limit, read under a 1 GiB cap: python -m benchmarks.oversized

Exits with status 1 if one gets the wrong message, or takes over 2 s of CPU time with start-up.
"""

import gzip
import io
import json
import re
import subprocess
import sys
import tempfile
import zipfile
from pathlib import Path

import numpy as np

from daeron_node.limits import (
    MAX_COLUMNS,
    MAX_FEATURES,
    MAX_LEVELS,
    MAX_LINE_LENGTH,
    MAX_TEXT_LENGTH,
    MAX_WIDTH,
)


def repeated(start, piece, times):
    """A gzip file is read as its members joined, so a huge one is quick to make."""
    return gzip.compress(start, 1) + gzip.compress(piece, 1) * times


def wide(columns):
    return ",".join(f"c{i}" for i in range(columns)) + "\n" + (",".join(["1"] * columns) + "\n") * 3


def levels(columns, rows):
    header = ",".join(f"c{i}" for i in range(columns)) + ",y\n"
    return header + "".join(f"v{row}," * columns + "1\n" for row in range(rows))


def libsvm_features():
    rows = (range(start, start + 1024) for start in range(1, MAX_FEATURES + 2, 1024))
    return "".join("1 " + ":1 ".join(map(str, row)) + ":1\n" for row in rows)


def npy_header(*shape):
    header = f"{{'descr': '<f8', 'fortran_order': False, 'shape': {shape}}}\n".encode()
    return np.lib.format.magic(1, 0) + len(header).to_bytes(2, "little") + header


def zipped(name, start, megabytes, others=()):
    file = io.BytesIO()
    with zipfile.ZipFile(file, "w", zipfile.ZIP_DEFLATED, compresslevel=1) as archive:
        for other in others:
            archive.writestr(other, "")
        with archive.open(name, "w") as member:
            member.write(start)
            for _ in range(megabytes):
                member.write(bytes(2**20))
    return file.getvalue()


def sparse_npz(rows, width):
    file, empty = io.BytesIO(), np.zeros(0, dtype=int)
    np.savez(file, format="coo", shape=[rows, width], data=empty, row=empty, col=empty)
    return file.getvalue()


def columnar(kind, column, batches=1):
    import pyarrow as pa
    import pyarrow.parquet

    file, table = io.BytesIO(), pa.table({"a": column, "y": np.zeros(len(column))})
    if kind == "parquet":
        writer = pa.parquet.ParquetWriter(file, table.schema, compression="zstd")
    else:
        writer = getattr(pa.ipc, f"new_{kind}")(
            file, table.schema, options=pa.ipc.IpcWriteOptions(compression="zstd")
        )
    with writer:
        for _ in range(batches):
            writer.write_table(table)
    return file.getvalue()


def far_cell():
    import openpyxl

    book, file = openpyxl.Workbook(), io.BytesIO()
    book.active["A1"] = book.active["XFD1048576"] = 1
    book.save(file)
    return file.getvalue()


CASES = {
    "columns": (lambda: wide(MAX_COLUMNS + 2), "limit of 100,000"),
    "many more columns": (lambda: "a," * 3_000_000, "limit of 100,000"),
    "levels": (lambda: levels(1, MAX_LEVELS + 1), "limit of 100,000 levels"),
    "levels in all": (lambda: levels(30, 9_000), "limit of 250,000"),
    "long level": (lambda: "a,y\n" + "x" * (MAX_TEXT_LENGTH + 1) + ",1\n", "limit of 4,096 characters"),
    "endless line": (lambda: repeated(b"", b"1" * MAX_LINE_LENGTH, 200), "line 1 is longer than"),
    "gzipped rows": (lambda: repeated(b"a,b,c,y\n", b"1,2,3,4\n" * 2**17, 5_000), "rows of 4 features.*GiB"),
    "gzipped non-zeros": (lambda: repeated(b"", b"1 1:1 2:1 3:1\n" * 2**16, 5_000), "non-zeros or more"),
    "libsvm features": (libsvm_features, "limit of 2,097,152"),
    "array header": (lambda: npy_header(1_000_000_000, 20), "limit of 1,073,741,824 cells"),
    "sparse width": (lambda: sparse_npz(1, MAX_WIDTH + 1), "limit of 67,108,864"),
    "sparse rows": (lambda: sparse_npz(2**33, 2), "non-zeros or more"),
    "far cell": (far_cell, "spans too many cells"),
    "parquet levels": (
        lambda: columnar("parquet", [f"v{i}" for i in range(250_000)]),
        "limit of 100,000 levels",
    ),
    "parquet rows": (lambda: columnar("parquet", np.zeros(2**20), 40), "rows of 2 features.*GiB"),
    "arrow rows": (lambda: columnar("file", np.zeros(2**20), 40), "rows of 2 features.*GiB"),
    "arrow stream": (lambda: columnar("stream", np.zeros(2**20), 40), "GiB|memory"),
    "zipped array": (lambda: zipped("X.npy", npy_header(2**26, 2), 1024), "when unpacked.*GiB"),
    "zipped sheet": (lambda: zipped("xl/sheet1.xml", b"", 300, ["[Content_Types].xml"]), "content takes"),
}
SLOW_TO_MAKE = (
    "libsvm features",
    "parquet rows",
    "arrow rows",
    "arrow stream",
    "zipped array",
    "zipped sheet",
)

_UNDER_A_CAP = """
import json, os, resource, sys
os.environ["OPENBLAS_NUM_THREADS"] = "1"
resource.setrlimit(resource.RLIMIT_AS, (2**30, 2**30))
from daeron_node.shards.load import load_shard
from daeron_node.data.options import ReadOptions
from daeron_node.errors import InputError
for path in sys.argv[1:]:
    try:
        load_shard(path, ReadOptions(), lambda message: None)
        message = "it was read"
    except InputError as error:
        message = str(error)
    print(json.dumps([message, sum(os.times()[:4])]), flush=True)
"""


def refusals(names, folder):
    """For each case, its message, and the CPU time that the one process had used by then."""
    paths = [folder / name.replace(" ", "-") for name in names]
    for name, path in zip(names, paths, strict=True):
        content = CASES[name][0]()
        path.write_bytes(content.encode() if isinstance(content, str) else content)
    done = subprocess.run([sys.executable, "-c", _UNDER_A_CAP, *paths], capture_output=True, text=True)
    assert done.returncode == 0 and not done.stderr, done.stderr
    return list(map(json.loads, done.stdout.splitlines()))


def main():
    met = True
    with tempfile.TemporaryDirectory() as folder:
        for name, (_, expected) in CASES.items():
            ((message, seconds),) = refusals([name], Path(folder))
            is_right = bool(re.search(expected, message))
            print(f"{name:20} {seconds:5.2f} s  {'' if is_right else message}", flush=True)
            met = met and is_right and seconds <= 2
    return not met


if __name__ == "__main__":
    sys.exit(main())
