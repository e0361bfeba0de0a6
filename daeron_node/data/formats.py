"""Tells a file's format from its first bytes, and names the formats that daeron doesn't read."""

import contextlib
import io
import re
from collections.abc import Iterator

from daeron_node.errors import InputError

TITLES = {
    "npz": "a NumPy file",
    "parquet": "a Parquet file",
    "arrow": "an Arrow file",
    "excel": "a workbook",
    "stata": "a Stata file",
}
_READ = (
    (rb"\x93NUMPY|PK\x03\x04|PK\x05\x06", "npz"),
    (rb"PAR1[\x00-\x08\x15-\x1f]", "parquet"),
    (rb"ARROW1\x00|\xff\xff\xff\xff", "arrow"),
    (rb"\xd0\xcf\x11\xe0", "excel"),
    (rb"<stata_dta>|[\x68-\x73][\x01\x02]\x01\x00", "stata"),
)
_UNREAD = (
    (rb"SQLite format 3\x00", "an SQLite database"),
    (rb"(?s:.{8})DUCK[\x00-\x7f]\x00", "a DuckDB database"),
    (rb"\x89HDF", "an HDF5 file"),
    (rb"%PDF-", "a PDF document"),
    (rb"\xfd7zXZ", "compressed with xz"),
    (rb"\x28\xb5\x2f\xfd", "compressed with zstd"),
    (rb"BZh[1-9]1AY&SY", "compressed with bzip2"),
    (rb"7z\xbc\xaf", "a 7-Zip archive"),
    (rb"(?s:.{257})ustar[ \x00]", "a tar archive"),
    (rb"\x80[\x04\x05]\x95|\x80[\x02\x03][c}\]]", "a pickle"),
    (rb"\$FL[23]@", "an SPSS file"),
    (rb"\x00{12}\xc2\xea\x81\x60|HEADER RECORD\*{7}", "a SAS file"),
    (rb"RD[XA][23]\n|X\n\x00\x00\x00", "an R data file"),
    (rb"MATLAB \d\.\d MAT-file", "a MATLAB file"),
    (rb"%%MatrixMarket", "a Matrix Market file"),
    (rb"ORC[\x00-\x08\x0a\x0e-\x1f]", "an ORC file"),
    (rb"Obj\x01", "an Avro file"),
    (rb"FEA1\x00", "a file of Feather's version 1"),
    (rb"PARE[\x00-\x08\x15-\x1f]", "an encrypted Parquet file"),
    (rb"(?i)\s*<(\?xml|!doctype html|html)", "XML or HTML"),
)


def binary_format(file: io.BufferedReader) -> str:
    """One of TITLES, or "" for text and for what daeron doesn't read."""
    start = file.peek(16)
    found = _match(_READ, start)
    if start.startswith(b"PK") and found and file.seekable():
        import zipfile

        try:
            with zipfile.ZipFile(file) as archive:
                if {"[Content_Types].xml", "mimetype"} & set(archive.namelist()):
                    found = "excel"
        except (zipfile.BadZipFile, ValueError, RuntimeError, OSError):
            pass  # the reader says what is wrong
        file.seek(0)
    return found


def refuse_other_formats(start: bytes) -> None:
    """Raises InputError if what is about to be read as text begins as a known format does."""
    if found := _match(_READ, start):
        raise InputError(
            f"the file holds {TITLES[found]}, not text; unpack it if it is gzipped, and pass no --format"
        )
    if found := _match(_UNREAD, start):
        raise InputError(
            f"the file is {found}, which daeron doesn't read; save the table as Parquet, CSV or gzipped CSV"
        )


@contextlib.contextmanager
def refusing_damage(kind: str, errors: tuple[type[Exception], ...] = (Exception,)) -> Iterator[None]:
    """Around a library's reader. Unless it keeps to some `errors`, a damaged file may raise any."""
    try:
        yield
    except (InputError, MemoryError):
        raise
    except errors as error:
        cause = " ".join(str(error).split())
        raise InputError(f"the file is no readable {kind} file ({cause[:200]!r})") from None


def _match(kinds: tuple[tuple[bytes, str], ...], start: bytes) -> str:
    return next((kind for pattern, kind in kinds if re.match(pattern, start)), "")
