"""A file's text as blocks of whole lines, whatever its compression, encoding and line ends."""

import codecs
import io
import os
from collections.abc import Iterator
from typing import Any

from daeron_node.data.formats import refuse_other_formats, refusing_damage
from daeron_node.data.options import Notify
from daeron_node.decoding import encoding_of
from daeron_node.errors import InputError
from daeron_node.limits import MAX_LINE_LENGTH

BLOCK_BYTES = 2**18
# Bytes that don't decode leave a mark that no text has, so that the error can name their line.
_UNDECODED = "\udc80"
codecs.register_error("daeron.mark", lambda error: (_UNDECODED, getattr(error, "end")))  # noqa: B009


def _unpacked(file: io.BufferedReader) -> Any:
    if file.peek(2)[:2] != b"\x1f\x8b":
        return file
    import gzip

    return gzip.GzipFile(fileobj=file)


class Source:
    """Reads forward only, so that a pipe works as well as a file.

    If the file is `growing`, a last line without an end is ignored.
    """

    def __init__(self, file: io.BufferedReader, encoding: str, notify: Notify, growing: bool = False) -> None:
        self.line = 1  # the number of the next line to be handed out
        self.growing, self.has_ended = growing, False
        self._file, self._notify = file, notify
        self._may_count_ahead = file.seekable()
        content = io.BufferedReader(_unpacked(file), BLOCK_BYTES)
        with refusing_damage("text"):
            start = content.peek()
        refuse_other_formats(start)
        if not encoding and b"\0" in start:  # UTF-16 and 32 must be known before lines can be told apart
            found = encoding_of(start[: len(start) // 4 * 4]) or ""
            encoding = found if found.startswith(("utf-16", "utf-32")) else ""
        try:
            # Latin-1 keeps each byte as it is, until the first line that is more than ASCII.
            self._text = io.TextIOWrapper(content, encoding or "latin-1", "daeron.mark")
        except (LookupError, ValueError):
            raise InputError(f"--encoding {encoding} is unknown; try utf-8, utf-16 or cp1252") from None
        self._encoding, self._is_decoded, self._ready = encoding, bool(encoding), ""
        self._ready = self._next_lines()

    def close(self) -> None:
        self._text.close()

    def head(self) -> list[str]:
        """The first lines, which stay to be read: a block's worth, or a few if they are very long."""
        while self._ready.count("\n") < 8 and len(self._ready) < MAX_LINE_LENGTH and not self.has_ended:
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

    def share_read(self) -> float:
        """Of the file's bytes, or 1 for a pipe."""
        size = os.fstat(self._file.fileno()).st_size if self._file.seekable() else 0
        return max(self._file.tell(), 1) / size if size else 1.0

    def count_ahead(self, marks: bytes, seen: int, most: int) -> int:
        """How often these bytes occur in the whole file, which is far quicker to find than to parse it.

        It counts once, when the rate of those `seen` shows that the file may have over `most`, and stops
        soon after that many. Otherwise, and for a pipe, it gives 0.
        """
        if not self._may_count_ahead or seen < most // 64 or 2 * seen < most * self.share_read():
            return 0
        self._may_count_ahead = False
        with open(self._file.name, "rb") as file, refusing_damage("text"):
            content, count = _unpacked(file), 0
            while count <= most and (data := content.read(BLOCK_BYTES)):
                count += sum(map(data.count, marks))
            return count

    def _next_lines(self) -> str:
        if self.has_ended:
            return ""
        with refusing_damage("text"):
            text = self._text.read(BLOCK_BYTES)
            text += self._text.readline(MAX_LINE_LENGTH + 1) if len(text) == BLOCK_BYTES else ""
        last_line = text[text.rfind("\n", 0, -1) + 1 :]
        if len(last_line.rstrip("\n")) > MAX_LINE_LENGTH:
            line = self._line_at(text, -len(last_line))
            raise InputError(f"line {line} is longer than the limit of {MAX_LINE_LENGTH:,} characters")
        self.has_ended = len(text) <= BLOCK_BYTES or not text.endswith("\n")
        if text and not text.endswith("\n"):
            if self.growing and last_line.strip():
                self._notify("the last line has no line end yet, and is left out until it has one")
            # DOS ends a file with \x1a.
            text = text.removesuffix(last_line) if self.growing else text.removesuffix("\x1a") + "\n"
        # Fixed-width exports pad with NULs, and files that are joined end to end keep their byte-order marks.
        return self._decoded(text).replace("\0", " ").replace("\ufeff", "")

    def _decoded(self, text: str) -> str:
        if not self._is_decoded and not text.isascii():
            content = text.encode("latin-1")
            self._encoding = self._encoding or self._found_encoding(content)
            text = content.decode(self._encoding, "daeron.mark")
        if (place := text.find(_UNDECODED)) >= 0:
            line = self._line_at(text, place)
            raise InputError(f"line {line} is not {self._encoding} text; name its encoding with --encoding")
        return text

    def _found_encoding(self, content: bytes) -> str:
        if not (encoding := encoding_of(content)):
            raise InputError(
                "the file is not text in UTF-8, 16, 32 or Windows-1252; name its --encoding, "
                "or save it as CSV, LIBSVM, NumPy, Parquet, Arrow, Excel or Stata"
            )
        if encoding == "cp1252":
            self._notify("the text is not UTF-8, so it is read as Windows-1252; --encoding names another")
        return encoding

    def _line_at(self, text: str, place: int) -> int:
        return self.line + self._ready.count("\n") + text.count("\n", 0, place)
