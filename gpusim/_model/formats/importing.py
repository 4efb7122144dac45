"""What the readers of SBML and BioNetGen are told, and what they give back."""

from collections.abc import Collection, Iterable, Mapping
from typing import NamedTuple

from ..._errors import brief
from ..._expressions import Op, node
from ..._expressions.parser import parse_expression
from ..._expressions.reactions import parse_reaction, vanishes_with
from .units import Reading

MAX_PENDING = 32  # firings of one delayed event. A choice: each adds to the code, and most events need one


class Options(NamedTuple):
    """Those of `load`."""

    scale: float | None = None
    net_rates: bool = False
    ignore_constraints: bool = False
    max_pending: int = MAX_PENDING


class Imported(NamedTuple):
    spec: dict[str, object]  # the keys of a model
    reading: Reading
    labels: Mapping[str, str]
    why_no_paths: list[str]  # the reasons that leave only the deterministic method
    counts_pairs: bool = False  # see `Written`


def needs(rate: str, name: str) -> bool:
    """Whether the form of a rate shows it to be 0 without a species."""
    return name in rate and vanishes_with(parse_expression(rate, "a kinetic law"), node(Op.NAME, value=name))


def never_made(names: Collection[str], reactions: Iterable[str]) -> list[str]:
    """Those of some species that stay at 0 if they start there: no reaction makes one, unless from its own kind."""
    left = dict.fromkeys(names)
    for text in reactions:
        if not left:
            break
        scheme, _, rate = text.partition(";")
        if left.keys().isdisjoint(scheme.partition("->")[2].split()):
            continue
        reaction = parse_reaction(f"{scheme}; 0")
        for name, change in reaction.change.items():
            if change > 0 and not needs(rate, name):
                left.pop(name, None)
    return list(left)


def lost_for_good(name: str, molecules: float) -> str:
    return (
        f"{brief(name)} starts with {molecules:.3g} molecules, which rounds to none, and without any none can be made. "
        f"Give a larger `scale` (--scale), or its count, as in initial={{{name!r}: 0}}."
    )
