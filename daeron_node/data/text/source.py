"""A file's text as blocks of whole lines, whatever its compression, encoding and line ends."""

import codecs
import io
import os
from collections.abc import Iterator
from typing import IO, cast

from daeron_node.data.formats import refuse_other_formats
from daeron_node.data.options import Notify
from daeron_node.decoding import encoding_of, is_plain
from daeron_node.errors import InputError
from daeron_node.limits import MAX_LINE_LENGTH

BLOCK_BYTES = 2**18


def _unpacked(file: io.BufferedReader) -> IO[bytes]:
    if file.peek(2)[:2] != b"\x1f\x8b":
        return file
    import gzip

    return cast(IO[bytes], gzip.GzipFile(fileobj=file))


def _read_block(file: IO[bytes]) -> bytes:
    try:
        return file.read(BLOCK_BYTES)
    except MemoryError:
        raise
    except Exception as error:  # gzip raises OSError, EOFError and zlib.error
        raise InputError(f"the file is damaged or cut short ({error})") from None


class Source:
    """Reads forward only, so that a pipe works as well as a file.

    If the file is `growing`, a last line without an end is ignored.
    """

    def __init__(self, file: io.BufferedReader, encoding: str, notify: Notify, growing: bool = False) -> None:
        self.line = 1  # the number of the next line to be handed out
        self.growing = growing
        self._path = file.name if file.seekable() else ""  # for counting ahead
        self._file, self._notify = _unpacked(file), notify
        self._unread = _read_block(self._file)
        self._ready = self._partial = ""
        self._ended = False
        self._encoding = ""  # until the first block that is more than ASCII
        self._decoder = codecs.getincrementaldecoder("ascii")("replace")
        self._newlines = io.IncrementalNewlineDecoder(None, translate=True)
        refuse_other_formats(self._unread)
        if encoding:
            self._set_encoding(encoding)
        self._ready = self._next_lines().removeprefix("\ufeff")

    def head(self) -> list[str]:
        """The first lines, which stay to be read: a block's worth, or a few if they are very long."""
        while self._ready.count("\n") < 8 and len(self._ready) < MAX_LINE_LENGTH and not self._ended:
            self._ready += self._next_lines()
        return self._ready.split("\n")[:-1]

    def skip(self, count: int) -> None:
        while count > 0 and (lines := self.take().split("\n")[:-1]):
            self._ready = "".join(line + "\n" for line in lines[count:])
            self.line += min(count, len(lines))
            count -= len(lines)

    def take(self) -> str:
        """The next lines, each ending in a line feed, or "" at the end. The caller advances `line`."""
        text, self._ready = self._ready or self._next_lines(), ""
        return text

    def single_lines(self) -> Iterator[str]:
        """The next lines one by one, for the rest of a quoted cell that a block cut in two."""
        while text := self.take():
            line, end, self._ready = text.partition("\n")
            yield line + end

    def is_exhausted(self) -> bool:
        return self._ended and not self._ready

    def count_ahead(self, marks: bytes, seen: int, most: int) -> int:
        """How often these bytes occur in the whole file, which is far quicker to find than to parse it.

        It counts once, when `seen` shows that the file may have over `most`, and stops soon after that
        many. Otherwise, and for a pipe, it gives 0.
        """
        if not self._path or seen < most // 64:
            return 0
        path, self._path = self._path, ""
        is_gzipped = not isinstance(self._file, io.BufferedReader)
        if not is_gzipped and 2 * seen * os.path.getsize(path) < most * self._file.tell():
            return 0  # at this rate the file is far too short
        with open(path, "rb") as file:
            content, count = _unpacked(file), 0
            while count <= most and (data := _read_block(content)):
                count += sum(map(data.count, marks))
            return count

    def _set_encoding(self, encoding: str) -> None:
        try:
            b"a".decode(encoding, "replace")  # also refuses codecs that aren't for text
        except (LookupError, ValueError):
            raise InputError(f"--encoding {encoding} is unknown; try utf-8, utf-16 or cp1252") from None
        self._encoding = encoding
        self._decoder = codecs.getincrementaldecoder(encoding)()

    def _next_lines(self) -> str:
        while not self._ended:
            text = self._partial + self._newlines.decode(self._decode(self._next_bytes()), self._ended)
            if self._ended and not self.growing:
                text = text.removesuffix("\x1a")  # the end-of-file mark of DOS
                text += "\n" if text and not text.endswith("\n") else ""
            cut = text.rfind("\n") + 1
            if (text.find("\n") if cut else len(text)) > MAX_LINE_LENGTH:
                raise InputError(
                    f"line {self._line_after('')} is longer than the limit of {MAX_LINE_LENGTH:,} characters"
                )
            self._partial = text[cut:]
            if self._ended and self._partial.strip():
                self._notify("the last line has no line end yet, and is left out until it has one")
            if cut:
                return text[:cut].replace("\0", " ")  # fixed-width exports pad with NULs
        return ""

    def _next_bytes(self) -> bytes:
        """A block that doesn't end within a character, in any of the encodings that are found."""
        more = _read_block(self._file)
        data, self._ended = self._unread, not more
        ends = (end for end in range(len(data) // 4 * 4, 0, -4) if data[end - 2 : end].isascii())
        end = next(ends, len(data)) if more else len(data)
        self._unread = data[end:] + more
        return data[:end]

    def _decode(self, data: bytes) -> str:
        # The last character of a growing file may be only half written.
        whole = data[: data.rfind(b"\n") + 1] if self.growing and self._ended and b"\0" not in data else data
        if not self._encoding and not is_plain(whole):
            if not (encoding := encoding_of(whole)):
                raise InputError(
                    "the file is not text in UTF-8, 16, 32 or Windows-1252; name its --encoding, "
                    "or save it as CSV, LIBSVM, NumPy, Parquet, Arrow, Excel or Stata"
                )
            if encoding == "cp1252":
                self._notify("the text is not UTF-8, so it is read as Windows-1252; --encoding names another")
            self._set_encoding(encoding)
        try:
            return self._decoder.decode(data, final=self._ended and not self.growing)
        except UnicodeError as error:
            before = data[: getattr(error, "start", 0)].decode(self._encoding, "replace")
            raise InputError(
                f"line {self._line_after(before)} is not {self._encoding} text; "
                "name the file's encoding with --encoding"
            ) from None

    def _line_after(self, text: str) -> int:
        return self.line + self._ready.count("\n") + text.count("\n")
