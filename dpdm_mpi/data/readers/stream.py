"""A text file, however it was compressed, encoded and ended, as blocks of whole UTF-8 lines."""

import codecs
import os
import re
import zlib
from collections.abc import Iterator
from contextlib import suppress
from itertools import chain, pairwise
from typing import BinaryIO

from dpdm_mpi.data.readers.base import SPANS, Span
from dpdm_mpi.errors import spell
from dpdm_mpi.textio import Decoder, FileError, compression, decompressed, opened

BLOCK = 1 << 18  # The parsers' temporaries are a small multiple of this, and stay in the cache.
_PROBE_BYTES = 256  # Read at a time to find a line's end. Each cut between spans costs at least this much.
MAX_LINE = 16 << 20
# Public data sets shrink up to about 55-fold.
MAX_EXPANSION = 500
ALWAYS_ALLOWED_BYTES = 32 << 20
# Encodings in which a line can be decoded without those before it, and ends as in ASCII.
_SEEKABLE = re.compile(r"utf-8.*|ascii|cp125\d|iso8859-\d+")
ZIP_MAGIC = (b"PK\3\4", b"PK\5\6")
# Western text has accented letters among plain ones. Other alphabets have long runs of high bytes,
# and a damaged line of UTF-8 has some of its sequences left.
_NOT_WESTERN = re.compile(rb"[\x80-\xff]{4}|[\x81\x8d\x8f\x90\x9d]|[\xc2-\xc5][\x80-\xbf]|\xe2[\x80-\xbf]{2}")
_FORMATS = "CSV, Parquet or .npz"
_LINE_END = re.compile(rb"\n|\r(?=[^\n])")


def check_expansion(path: str, packed: int, expanded: int) -> None:
    if expanded > max(ALWAYS_ALLOWED_BYTES, MAX_EXPANSION * packed):
        cause = f"expands to more than {MAX_EXPANSION} times its size, the limit for compressed files"
        raise FileError(path, 0, f"{cause}; if that is right, store it uncompressed")


def _zipped(file: BinaryIO) -> bool:
    return os.pread(file.fileno(), 4, 0) in ZIP_MAGIC


def expanded(path: str) -> Iterator[bytes]:
    """The file's content in chunks, decompressed."""
    with opened(path) as raw:
        size, total = os.fstat(raw.fileno()).st_size, 0
        unpack = decompressed
        if _zipped(raw):
            from dpdm_mpi.data.readers.archive import unpacked as unpack
        for chunk in unpack(path, raw, BLOCK):
            total += len(chunk)
            check_expansion(path, size, total)
            yield chunk


def stamp(paths: list[str]) -> int:
    """Equal on ranks that see the very same files, also over a network file system. Copies differ in it."""
    found = [(own.st_ino, own.st_size, own.st_mtime_ns, own.st_ctime_ns) for own in map(os.stat, paths)]
    return zlib.crc32(repr(found).encode())


def checksum(paths: list[str]) -> int:
    found = 0
    for chunk in chain.from_iterable(map(expanded, paths)):
        found = zlib.crc32(chunk, found)
    return found


def shows_utf8(path: str) -> bool:
    """Whether the file is valid UTF-8 and not all ASCII. Text in a code page hardly ever is both."""
    try:
        return sum(not text.isascii() for text in codecs.iterdecode(expanded(path), "utf-8")) > 0
    except UnicodeError:
        return False


def _chunks(path: str, span: Span) -> Iterator[bytes]:
    with opened(path) as file:
        for start in range(*span, BLOCK):
            yield os.pread(file.fileno(), min(BLOCK, span[1] - start), start)


def _line_start(file: BinaryIO, offset: int) -> int:
    """The first start of a line at or after `offset`, or the file's end."""
    while offset:
        piece = os.pread(file.fileno(), _PROBE_BYTES, offset - 1)
        if found := _LINE_END.search(piece):
            return offset - 1 + found.end()
        if len(piece) < _PROBE_BYTES:
            return offset - 1 + len(piece)
        offset += len(piece) - 1  # What follows the last byte tells whether a CR there ends its line.
    return 0


class TextFile:
    """A file that can be read many times, a block at a time. `copy` is the same file, decompressed."""

    def __init__(self, path: str, encoding: str | None, copy: str | None = None) -> None:
        self.path, self.encoding, self._copy = path, encoding or "utf-8", copy
        self._named, self.guessed = encoding is not None, False
        self.checksum = 0  # Of the content, once it has been read to its end.
        self._blocks = self._read()
        # Kept, with the open stream behind it: bzip2 decodes 900 kB to give even the first line.
        self._first = next(self._blocks, (1, b""))
        self.head = self._first[1]

    def spans(self, rank: int, size: int) -> list[Span]:
        """Whole lines that make up a rank's share of the bytes; none if the file is small or packed."""
        with opened(self.path) as file:
            length = os.fstat(file.fileno()).st_size
            count = min(SPANS, length // (size * BLOCK))
            if not count or compression(file) or _zipped(file) or not _SEEKABLE.fullmatch(self.encoding):
                return []
            cuts = (length * (rank * count + k) // (size * count) for k in range(count + 1))
            return list(pairwise(_line_start(file, cut) for cut in cuts))

    def blocks(self, span: Span | None = None) -> Iterator[tuple[int, bytes]]:
        """(number of the first line, lines that each end in a line feed). A span counts from its start."""
        if span:
            yield from self._read(span=span)
            return
        rest, self._blocks = self._blocks, self._read(skip=1)
        yield self._first
        yield from rest

    def decode(self, line: int, block: bytes) -> str:
        """A block as text. Unless an encoding was named, a line that is not UTF-8 may be Windows-1252."""
        with suppress(UnicodeDecodeError):
            return block.decode()
        texts = []
        for at, text in enumerate(block.split(b"\n"), line):
            try:
                texts.append(decode(self.path, at, text))
            except FileError:
                if self._named or _NOT_WESTERN.search(text):
                    raise
                texts.append(text.decode("cp1252"))
                self.guessed = True
        return "\n".join(texts)

    def _content(self) -> Iterator[bytes]:
        return expanded(self._copy or self.path)

    def _read(self, skip: int = 0, span: Span | None = None) -> Iterator[tuple[int, bytes]]:
        chunks = chain(_chunks(self.path, span) if span else self._content(), [b""])
        start = next(chunks)
        decoder = Decoder(self.path, b"" if span else start, self.encoding, spell("encoding"), _FORMATS)
        self.encoding = decoder.encoding
        line, pending, checksum = 1, b"", 0
        for raw in chain([start], chunks):
            checksum = zlib.crc32(raw, checksum)
            chunk = decoder.convert(raw, line, final=not raw)
            # A final CR stays pending, since the LF that belongs to it may open the next chunk.
            end = max(chunk.rfind(b"\n"), chunk.rfind(b"\r", 0, -1)) + 1
            if not end:
                pending += chunk
                if len(pending) > MAX_LINE:
                    cause = f"longer than the limit of {MAX_LINE >> 20} MiB for a line"
                    raise FileError(self.path, line, cause)
                continue
            block, pending = decoder.normalize(pending + chunk[:end], line), chunk[end:]
            if not skip:
                yield line, block
            line, skip = line + block.count(b"\n"), 0
        self.checksum = checksum
        if pending and not skip:
            # DOS ends a file with Ctrl-Z.
            yield line, decoder.normalize(pending.rstrip(b"\x1a") + b"\n", line)


def decode(path: str, line: int, text: bytes) -> str:
    """Lines of a block as text."""
    try:
        return text.decode()
    except UnicodeDecodeError as error:
        cause = f"byte 0x{text[error.start]:02x} is not UTF-8; name the file's encoding"
        example = f"such as {spell('encoding', 'cp1252')} for Western Windows, or cp1251 for Cyrillic"
        raise FileError(path, line + text.count(b"\n", 0, error.start), f"{cause}, {example}") from None
