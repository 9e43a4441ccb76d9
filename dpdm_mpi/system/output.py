"""Keeps a failure to print from ending the job."""

import io
import sys
from typing import Any


class _BrokenPipeIgnoringFile(io.FileIO):
    def write(self, data: Any) -> int:
        try:
            return super().write(data)
        except BrokenPipeError:
            return len(data)


def protect_stdout() -> None:
    """Make standard output survive a closed pipe, as under `head`, and letters that the locale lacks."""
    out = sys.stdout
    if not isinstance(out, io.TextIOWrapper):
        return
    out.reconfigure(errors="replace")
    if out is sys.__stdout__:
        pipe = _BrokenPipeIgnoringFile(out.fileno(), "w", closefd=False)
        by_line = out.line_buffering or out.write_through
        sys.stdout = io.TextIOWrapper(io.BufferedWriter(pipe), out.encoding, out.errors, None, bool(by_line))
