"""Opening, decompressing and decoding the user's files, and reporting what is wrong with them."""

import codecs
import importlib
import os
import re
import stat
import zlib
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any, BinaryIO

from dpdm_mpi.errors import InputError

NPY_MAGIC = b"\x93NUMPY"
_COMPRESSIONS = {b"\x1f\x8b": "gzip", b"\xfd7zXZ\0": "lzma"} | {b"BZh%d" % k: "bz2" for k in range(1, 10)}
# The byte-order mark (BOM) of UTF-32-LE begins with that of UTF-16-LE, so UTF-32 is tried first.
_ENCODINGS_WITH_BOM = ("utf-32-le", "utf-32-be", "utf-16-le", "utf-16-be", "utf-8")
_PLAIN_NUMBER = re.compile(r"[+-]?(?:(?:\d+(?:\.\d*)?|\.\d+)(?:e[+-]?\d+)?|nan|inf|infinity)", re.A | re.I)
# The first bytes of files that are not text, and what to tell the user. {} stands for the readable formats.
_UNREADABLE_FORMATS = {
    b"\xd0\xcf\x11\xe0": "an Excel workbook; save the sheet as CSV",
    b"PK\x03\x04": "a workbook or zip archive; save the sheet as CSV, or unpack it",
    b"\x28\xb5\x2f\xfd": "compressed with zstd; decompress it, or use gzip, bzip2 or xz",
    b"7z\xbc\xaf": "a 7z archive; unpack it",
    NPY_MAGIC: "a single array with no labels; write numpy.savez(path, X=X, y=y)",
    b"PAR1\x15": "a Parquet file, which only serves as data if it is whole and not packed; save it as {}",
    b"\x89HDF": "an HDF5 file; save it as {}",
    b"MATLAB 5.0 MAT": "a MATLAB file; save it as {}",
    b"version https://git-lfs": "a Git LFS pointer; fetch the data with 'git lfs pull'",
    b"<!DOCTYPE html": "a web page, probably from a failed download",
}


def extra(module: str, name: str, path: str, what: str) -> Any:
    """Import an optional dependency, or fail with a message that says to install the extra `name`.

    The module is needed to read the file at `path`, and `what` describes that file, as in "a workbook".
    """
    try:
        return importlib.import_module(module)
    except ImportError as error:
        cause = f"reading {what} needs {module.partition('.')[0]} ({error})"
        raise FileError(path, 0, f"{cause}; install it with: pip install 'dpdm-mpi[{name}]'") from None


class FileError(InputError):
    """A fault in a file. `line` counts from 1, and is 0 if the fault concerns the whole file."""

    def __init__(self, path: str, line: int, cause: str, unit: str = "line") -> None:
        super().__init__(located(path, line, cause, unit))
        self.line = line


def located(path: str, line: int, cause: str, unit: str) -> str:
    return f"{path}, {unit} {line}: {cause}" if line else f"{path}: {cause}"


@contextmanager
def opened(path: str, allow_pipe: bool = False) -> Iterator[BinaryIO]:
    """Open a file as bytes. An OSError, whether in opening or in reading, becomes a FileError."""
    try:
        if "\0" in path:
            raise FileNotFoundError
        mode = os.stat(path).st_mode
        if stat.S_ISDIR(mode):
            raise FileError(path, 0, "this is a folder; name a file in it")
        # Ranks that share a pipe would each get a part of it, or wait for ever.
        if not (allow_pipe or stat.S_ISREG(mode)):
            cause = "not a regular file; every rank reads it, so save the data to a file first"
            raise FileError(path, 0, cause)
        with open(path, "rb") as file:
            yield file
    except FileNotFoundError:
        raise FileError(path, 0, "no such file") from None
    except OSError as error:
        raise FileError(path, 0, f"cannot be read: {error.strerror or error}") from None


def compression(file: BinaryIO) -> str | None:
    """Return the name of the module that decompresses this file, or None if it is not compressed."""
    start = file.read(6)
    file.seek(0)
    return next((name for magic, name in _COMPRESSIONS.items() if start.startswith(magic)), None)


def decompressed(path: str, file: BinaryIO, size: int) -> Iterator[bytes]:
    """Yield the content of a seekable file in chunks of `size` bytes, decompressing it if need be."""
    errors: tuple[type[Exception], ...] = ()
    if kind := compression(file):
        try:
            module = importlib.import_module(kind)
        except ImportError:
            raise FileError(path, 0, f"this Python was built without {kind}; decompress it") from None
        file = module.open(file)
        errors = (OSError, EOFError, getattr(module, "LZMAError", zlib.error))
    try:
        while chunk := file.read(size):
            yield chunk
    except errors as error:
        raise FileError(path, 0, f"the compressed data is damaged or cut short ({error})") from None


class Decoder:
    """Converts a file to UTF-8, chunk by chunk. A file that is UTF-8 already is passed on unchecked.

    `start` is the first chunk, from which the encoding is detected. The last two arguments serve messages:
    `option` is how the user would name an encoding, and `formats` lists the formats that can be read.
    """

    def __init__(self, path: str, start: bytes, encoding: str | None, option: str, formats: str) -> None:
        for magic, what in _UNREADABLE_FORMATS.items():
            if start.startswith(magic):
                raise FileError(path, 0, f"this is {what.format(formats)}")
        if start.startswith((b"ustar\0", b"ustar  \0"), 257):
            raise FileError(path, 0, "this is a tar archive; unpack it")
        self._path, self._option = path, option
        self.encoding = _detect_encoding(start[:400], codecs.lookup(encoding or "utf-8").name)
        self._decoder = codecs.getincrementaldecoder(self.encoding)()

    def convert(self, chunk: bytes, line: int, final: bool) -> bytes:
        """Return the chunk in UTF-8. `line` is the number of the line on which it starts, for messages."""
        try:
            return chunk if self.encoding == "utf-8" else self._decoder.decode(chunk, final).encode()
        except UnicodeError as error:
            if isinstance(error, UnicodeDecodeError):
                line += error.object.count(b"\n", 0, error.start)
            cause = f"not valid {self.encoding}; name the right {self._option}"
            raise FileError(self._path, line, cause) from None

    def normalize(self, text: bytes, line: int) -> bytes:
        """Given whole lines in UTF-8, make every line end in LF and remove byte-order marks."""
        if b"\r" in text:
            text = text.replace(b"\r\n", b"\n").replace(b"\r", b"\n")
        if not text.isascii():
            text = text.replace(codecs.BOM_UTF8, b"")  # Files joined with cat have marks in the middle.
        if b"\0" in text:
            cause = f"a NUL byte: the file is binary or damaged, or needs {self._option}"
            raise FileError(self._path, line + text.count(b"\n", 0, text.index(b"\0")), cause)
        return text


def _detect_encoding(start: bytes, named: str) -> str:
    """Return the encoding of a file that begins with `start`, given the one that the user `named`.

    A byte-order mark overrides the user. Without a mark, UTF-16 is recognised by the zero byte beside each
    ASCII character.
    """
    for name in _ENCODINGS_WITH_BOM:
        if start.startswith("\ufeff".encode(name)):
            return name
    even, odd = start[0::2].count(0), start[1::2].count(0)
    if named in ("utf-8", "utf-16") and abs(even - odd) > min(len(start) / 5, 40):
        return "utf-16-le" if odd > even else "utf-16-be"
    return f"{named}-le" if named in ("utf-16", "utf-32") and even + odd else named


def plain_number(text: str) -> float | None:
    """Parse a number, or return None. Unlike float(), this refuses '1_0' and digits that are not ASCII."""
    text = text.replace("−", "-")
    return float(text) if _PLAIN_NUMBER.fullmatch(text) else None


def quoted(text: str) -> str:
    """Quote text from a file for a message, shortened and with its control characters escaped."""
    return repr(text if len(text) <= 40 else text[:37] + "...")


def listed(texts: Sequence[str], most: int = 8) -> str:
    """Quote and join the first few texts, for a message."""
    return ", ".join(map(quoted, texts[:most])) + (", ..." if len(texts) > most else "")


def some(names: Sequence[str], most: int = 6) -> str:
    """Join the first few names without quotes, as in "a, b and 3 more"."""
    return ", ".join(names[:most]) + (f" and {len(names) - most} more" if len(names) > most else "")


def counted(count: int, noun: str) -> str:
    """Return a count with its noun, as in "1 row" or "2 rows"."""
    return f"{count} {noun}{'' if count == 1 else 's'}"
