"""The labels of patches and strata, as spreadsheets change them and as people order them."""

import re
from collections.abc import Sequence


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


def has_numbers_out_of_order(labels: Sequence[str]) -> bool:
    """Whether sorting has put ranges such as "<1", "[1,5)" and "65+" in an order that nobody would list them in."""
    found = [re.search(r"[0-9]+(\.[0-9]+)?", label) for label in labels]
    if not all(found):
        return False
    is_below = [bool(re.match(r"<|≤|under|less|up to", label.casefold())) for label in labels]
    keys = [(float(number[0]), not below) for number, below in zip(filter(None, found), is_below, strict=True)]
    return keys != sorted(keys)


def are_positions(labels: Sequence[object]) -> bool:
    """Whether they are the labels that pandas and R give to what has none: 0, 1, … or 1, 2, … or V1, V2, …"""
    numbers = [re.sub(r"^(V|X|\[,?)|,?\]$", "", str(label)) for label in labels]
    return any(numbers == [str(first + k) for k in range(len(labels))] for first in (0, 1))
