"""What an object says of itself, laid out for a terminal or a notebook. A user's text stays text in both."""

import html
from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import NamedTuple


class Grid(NamedTuple):
    rows: Sequence[Sequence[str]]
    header: Sequence[str] = ()  # with none, the first column names the rows
    right_aligned: bool = False  # the columns after the first, as for numbers


Block = str | Grid


def _printable(text: str) -> str:
    """A file's names could hold line breaks, or a terminal's control codes."""
    return "".join(character if character.isprintable() else " " for character in text)


def _grid_lines(grid: Grid) -> list[str]:
    rows = [list(map(_printable, row)) for row in (grid.header, *grid.rows) if row]
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    pad = str.rjust if grid.right_aligned else str.ljust
    return ["  ".join([row[0].ljust(widths[0]), *map(pad, row[1:], widths[1:])]).rstrip() for row in rows]


def as_text(blocks: Sequence[Block]) -> str:
    lines: list[str] = []
    for block in blocks:
        lines += [_printable(block)] if isinstance(block, str) else _grid_lines(block) if block.rows else []
    return "\n".join(lines)


def _grid_html(grid: Grid) -> str:
    def row(cells: Sequence[str], tag: str) -> str:
        tags = ["th", *[tag] * (len(cells) - 1)]
        styled = (f"<{t} style='text-align:left'>{html.escape(x)}</{t}>" for t, x in zip(tags, cells, strict=True))
        return f"<tr>{''.join(styled)}</tr>"

    header = row(grid.header, "th") if grid.header else ""
    return f"<table>{header}{''.join(row(cells, 'td') for cells in grid.rows)}</table>"


def as_html(blocks: Sequence[Block]) -> str:
    """The classes keep a notebook from reading dollar signs as mathematics."""
    parts = (
        f"<p>{html.escape(block)}</p>" if isinstance(block, str) else _grid_html(block) for block in blocks if block
    )
    return f"<div class='tex2jax_ignore mathjax_ignore'>{''.join(parts)}</div>"


def first_few(items: Sequence[str], most: int) -> list[str]:
    return [*items[:most], f"… and {len(items) - most:,} more"] if len(items) > most + 1 else list(items)


class Shown(ABC):
    @abstractmethod
    def _blocks(self) -> Sequence[Block]: ...

    def __repr__(self) -> str:
        return as_text(self._blocks())

    def _repr_html_(self) -> str:
        return as_html(self._blocks())
