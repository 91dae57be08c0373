"""Show a result's columns as a short table."""

from typing import Any

from .arrays import Array

_AT_EACH_END = 5  # rows of a long table


def _cell(value: Any) -> str:
    return f"{value:.4g}" if isinstance(value, float) else str(value)


def table_text(columns: dict[str, Array]) -> str:
    """Take host columns of one length. Without rows, the text is empty."""
    texts = []
    for name, column in columns.items():
        is_long = len(column) > 2 * _AT_EACH_END + 1
        values = (
            [*column[:_AT_EACH_END].tolist(), "...", *column[-_AT_EACH_END:].tolist()]
            if is_long
            else column.tolist()
        )
        cells = [name, *map(_cell, values)] if values else []
        texts.append([cell.rjust(max(map(len, cells))) for cell in cells])
    return "\n".join("  ".join(row) for row in zip(*texts, strict=True))
