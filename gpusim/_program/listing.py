"""The tables that `Each` reads: columns of rows, and columns of numbers."""

from collections.abc import Iterable

from .._expressions import Node, Op, node
from .code import Row


class Listing:
    def __init__(self) -> None:
        self.entries: list[int] = []
        self.listed: list[float] = []

    def rows(self, rows: Iterable[Row]) -> Row:
        """A row that is each of these in turn. They lie in one space, and there is at least one."""
        column, start = list(rows), len(self.entries)
        self.entries += [row.position for row in column]
        return Row(column[0].space, 0, listed_at=start)

    def run(self, first: Row, count: int) -> Row:
        """The same for `count` rows from `first` on."""
        start = len(self.entries)
        self.entries += range(count)
        return first._replace(listed_at=start)

    def numbers(self, numbers: Iterable[float]) -> Node:
        start = len(self.listed)
        self.listed += numbers
        return node(Op.LISTED, value=start)
