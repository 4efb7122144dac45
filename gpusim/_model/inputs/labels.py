"""The labels of patches and strata, as spreadsheets change them and as people order them."""

import re
from collections.abc import Sequence

_BELOW = re.compile(r"<|≤|under|less|below|up to", re.IGNORECASE)
_RANGE = re.compile(
    rf"({_BELOW.pattern}|>|≥|over|above)\D*[0-9]|[0-9]( ?\+|\D+[0-9]|\D*(plus|over|older))", re.IGNORECASE
)


def loose(name: object) -> str:
    """What is left of a name after a spreadsheet has dropped its leading zeros or changed its case."""
    return re.sub(r"^0*([0-9]+)(\.0+)?$", r"\1", str(name).strip().casefold())


def as_r_heading(name: object) -> str:
    """What R's read.csv makes of a heading: 0-4 becomes X0.4. A table that it writes again keeps that."""
    text = re.sub(r"[^\w.]", ".", str(name))
    return (text if re.match(r"[^\W\d_]|\.(?!\d)", str(name)) else "X" + text).casefold()


def natural(name: str) -> list[tuple[int, str]]:
    """A key that sorts 2 before 10."""
    return [
        (len(part.lstrip("0")), part.lstrip("0")) if part.isdigit() else (-1, part)
        for part in re.split("([0-9]+)", name.casefold())
    ]


def has_ranges_out_of_order(labels: Sequence[str]) -> bool:
    """Whether sorting has put ranges such as "<1", "[1,5)" and "65+" in an order that nobody would list them in."""
    if not any(_RANGE.search(label) for label in labels):  # the numbers in codes such as W06 and S12 have no order
        return False
    keys = []
    for label in labels:
        if number := re.search(r"[0-9]+(\.[0-9]+)?", label):
            keys.append((float(number[0]), not _BELOW.match(label)))
    return keys != sorted(keys)


def are_positions(labels: Sequence[object]) -> bool:
    """Whether they are the labels that pandas and R give to what has none: 0, 1, … or 1, 2, … or V1, V2, …"""
    numbers = [re.sub(r"^(V|X|\[,?)|,?\]$", "", str(label)) for label in labels]
    return any(numbers == [str(first + k) for k in range(len(labels))] for first in (0, 1))
