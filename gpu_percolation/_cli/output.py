"""Rows on standard output, and messages on standard error."""

import contextlib
import csv
import json
import math
import os
import sys
from collections.abc import Iterator
from typing import IO, Any

from .._support.urls import redacted

_FORMULA_STARTS = ("=", "+", "-", "@", "\t", "\r", "\n")


def _printable(text: str) -> str:
    """Show control characters and undecodable bytes in a name, rather than let them act."""
    return "".join(c if c.isprintable() else c.encode("unicode_escape").decode() for c in text)


def discard(stream: IO[str]) -> None:
    """Send what is written from now on nowhere, since the stream's reader has gone."""
    nowhere = os.open(os.devnull, os.O_WRONLY)
    os.dup2(nowhere, stream.fileno())
    os.close(nowhere)


def say(message: str) -> None:
    try:
        print(_printable(redacted(message)), file=sys.stderr, flush=True)
    except BrokenPipeError:
        discard(sys.stderr)


def _unicode(value: Any) -> Any:
    return value.encode("utf-8", "backslashreplace").decode() if isinstance(value, str) else value


def _json_value(value: Any) -> Any:
    return None if isinstance(value, float) and not math.isfinite(value) else value


def _csv_cell(value: Any) -> Any:
    if isinstance(value, str) and (
        value.startswith(_FORMULA_STARTS) or value.lstrip().startswith(_FORMULA_STARTS)
    ):
        return f"'{value}"  # A spreadsheet then shows it as text.
    return str(value).lower() if isinstance(value, bool) else value


def _table_cell(name: str, value: Any) -> str:
    if isinstance(value, bool):
        return "yes" if value else "no"
    if isinstance(value, float):
        return f"{value:.3f}" if name in ("time", "start", "end") else f"{value:.4g}"
    return "-" if value in (None, "") else _printable(str(value))


class Rows:
    """Writes each row at once, so that a reader of a pipe sees it. Columns map to table widths."""

    def __init__(
        self,
        style: str,
        columns: dict[str, int],
        file: IO[str] | None = None,
        goes_on: bool = False,
    ) -> None:
        self.goes_on = goes_on  # when the reader has gone, since there are files to finish
        self.style = style
        self.columns = columns
        self.file = file or sys.stdout
        if hasattr(self.file, "reconfigure"):
            self.file.reconfigure(errors="backslashreplace")
        self.csv = csv.writer(self.file, lineterminator="\n")
        self.started = False
        self.quoting_csv = csv.writer(self.file, lineterminator="\n", quoting=csv.QUOTE_NONNUMERIC)

    def _line(self, values: list[Any]) -> None:
        if self.style == "csv":
            # The csv module would leave a lone carriage return unquoted.
            risky = any(isinstance(value, str) and "\r" in value for value in values)
            (self.quoting_csv if risky else self.csv).writerow(map(_csv_cell, values))
            return
        pairs = zip(self.columns.items(), values, strict=True)
        cells = (
            _table_cell(name, value).ljust(max(width, len(name))) for (name, width), value in pairs
        )
        self.file.write("  ".join(cells).rstrip() + "\n")

    @contextlib.contextmanager
    def _flushed(self) -> Iterator[None]:
        try:
            yield
            self.file.flush()
        except BrokenPipeError:
            if not self.goes_on:
                raise
            discard(self.file)

    def start(self) -> None:
        started, self.started = self.started, True
        if not started and self.style != "jsonl":
            with self._flushed():
                self._line(list(self.columns))

    def write(self, *values: Any) -> None:
        self.start()
        plain = list(map(_unicode, values))
        with self._flushed():
            if self.style == "jsonl":
                row = dict(zip(self.columns, map(_json_value, plain), strict=True))
                self.file.write(json.dumps(row) + "\n")
            else:
                self._line(plain)
