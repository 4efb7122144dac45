"""A reaction's text: `[name:] reactants -> products [(chance) | other products]; rate`, or `; after wait`."""

import dataclasses
import functools
import re
from collections.abc import Container
from dataclasses import dataclass
from typing import NamedTuple

from .._errors import ModelError, brief
from .distributions import DISTRIBUTIONS
from .graph import ZERO, Node, contains, fold
from .operations import Op
from .parser import NAME, check_text, parse_expression

MAX_STOICHIOMETRY = 1_000_000

_TERM = re.compile(rf"(?:([0-9]{{1,9}})\s*(?:\*\s*)?)?({NAME})")
_BURST = re.compile(rf"({NAME}\s*\(_*\))\s*(?:\*\s*)?({NAME})")
_ARROW = re.compile("->|=>|→")
_AFTER = re.compile(r"after\b\s*(.+)", re.DOTALL)
# These are 0 where their first argument is.
_KEEP_ZERO = (Op.NEG, Op.DIV, Op.RATIO, Op.POW, Op.SQRT, Op.ABS, Op.TANH, Op.LOG1P, Op.EXPM1)


class Burst(NamedTuple):
    """A random number of one product."""

    species: str
    size: Node
    counter: str = ""  # of the firings whose burst has yet to be made. A resolved model names it.


class Arm(NamedTuple):
    products: dict[str, int]
    bursts: tuple[Burst, ...]
    chance: Node | None  # None if it takes what the other arms leave

    @property
    def made(self) -> list[str]:
        return [*self.products, *(burst.species for burst in self.bursts)]


@dataclass(frozen=True)
class Reaction:
    """A resolved model has a reaction of its own for each arm."""

    text: str
    name: str | None
    reactants: dict[str, int]
    products: dict[str, int]  # of the first arm
    rate: Node  # or the wait
    is_wait: bool = False
    arms: tuple[Arm, ...] = ()  # as written, if it has a branch or a burst
    bursts: tuple[Burst, ...] = ()  # once it is resolved
    arm_names: tuple[str, ...] = ()  # likewise: what its firings count toward, beside its name

    def with_rate(self, rate: Node) -> "Reaction":
        return self if rate is self.rate else dataclasses.replace(self, rate=rate)

    @functools.cached_property
    def change(self) -> dict[str, int]:
        """The net stoichiometry, without zeros or bursts."""
        net = {
            name: self.products.get(name, 0) - self.reactants.get(name, 0) for name in self.reactants | self.products
        }
        return {name: amount for name, amount in net.items() if amount}

    @property
    def consumed(self) -> dict[str, int]:
        return {name: -amount for name, amount in self.change.items() if amount < 0}

    @property
    def made(self) -> list[str]:
        return [*self.products, *(name for arm in self.arms for name in arm.made)]

    @property
    def counters(self) -> list[str | None]:
        """The names of the `firings` that it adds to."""
        return [self.name, *self.arm_names, *(burst.counter for burst in self.bursts)]

    @property
    def roots(self) -> list[Node]:
        chances = [arm.chance for arm in self.arms if arm.chance is not None]
        return [self.rate, *chances, *(burst.size for arm in self.arms for burst in arm.bursts)]


def vanishes_with(rate: Node, count: Node) -> bool:
    """Whether the form of a rate shows it to be 0 when a count is, as that of mass action or of saturation does."""

    def is_zero(part: Node, args: list[bool]) -> bool:
        if part.op == Op.MUL:
            return any(args)
        if part.op in (Op.ADD, Op.MIN, Op.MAX):
            return all(args)
        if part.op == Op.WHERE:
            return all(args[1:])
        return part.op in _KEEP_ZERO and args[0]

    factors = rate
    while factors.op == Op.MUL:  # mass action, which large networks have tens of thousands of, needs no full walk
        if count in factors.args:
            return True
        factors = factors.args[0]
    return fold(rate, is_zero, {count: True, ZERO: True})


def _outline(text: str) -> str:
    """The same text with `_` for all that stands in brackets, so that a sign in there divides nothing."""
    if "(" not in text:
        return text
    depth, characters = 0, []
    for character in text:
        depth -= character == ")"
        characters.append("_" if depth > 0 else character)
        depth += character == "("
    return "".join(characters)


def _split(text: str, separator: re.Pattern[str] | str) -> list[str]:
    pattern = re.escape(separator) if isinstance(separator, str) else separator
    ends = [place for match in re.finditer(pattern, _outline(text)) for place in match.span()]
    places = [0, *ends, len(text)]
    return [text[start:end].strip() for start, end in zip(places[::2], places[1::2], strict=True)]


def _parse_burst(term: str, text: str) -> Burst | None:
    match = _BURST.fullmatch(_outline(term))
    if not match:
        return None
    size = parse_expression(term[: match.end(1)], f"the burst in {brief(text)}")
    if size.op != Op.DRAW or not DISTRIBUTIONS[size.value.law].is_whole or any(contains(x, Op.DRAW) for x in size.args):
        laws = ", ".join(name for name, law in DISTRIBUTIONS.items() if law.is_whole)
        raise ModelError(f"The burst in {brief(text)} needs one law of whole numbers, as in Geometric(10) P: {laws}.")
    return Burst(match[2], size)


def _parse_counts(terms: list[str], text: str) -> dict[str, int]:
    counts: dict[str, int] = {}
    for term in [] if terms in ([""], ["∅"], ["0"]) else terms:
        match = _TERM.fullmatch(term)
        if not match or not 1 <= int(match[1] or 1) <= MAX_STOICHIOMETRY:
            raise ModelError(
                f"Cannot read {brief(term)} in the reaction {brief(text)}. Write a species' name, with a "
                f"whole number from 1 to {MAX_STOICHIOMETRY:,} before it if needed, as in '2 A + B -> C; rate'."
            )
        counts[match[2]] = counts.get(match[2], 0) + int(match[1] or 1)
    return counts


def _parse_arm(side: str, text: str) -> Arm:
    chance = None
    if bracket := re.search(r"\(_*\)$", _outline(side)):
        chance = parse_expression(side[bracket.start() :], f"a chance in {brief(text)}")
        side = side[: bracket.start()]
    terms = [(term, _parse_burst(term, text)) for term in _split(side, "+")]
    products = _parse_counts([term for term, burst in terms if not burst], text)
    return Arm(products, tuple(burst for _, burst in terms if burst), chance)


def _parse_timing(timing: str, scheme: str, names: Container[str]) -> tuple[Node, bool]:
    """Return the rate or the wait, and whether it is a wait. A name of the user's wins over the word `after`."""
    wait = _AFTER.fullmatch(timing)
    if not wait or "after" in names:
        try:
            return parse_expression(timing, f"the rate of {brief(scheme)}"), False
        except ModelError:
            if not wait:
                raise
    return parse_expression(wait[1], f"the wait of {brief(scheme)}"), True


def parse_reaction(source: object, names: Container[str] = ()) -> Reaction:
    """`names` are those that the model defines."""
    text = check_text(source, "a reaction").strip()
    scheme, semicolon, timing = text.partition(";")
    name, colon, scheme = scheme.rpartition(":")
    if "<" in _outline(scheme):
        raise ModelError(f"The reaction {brief(text)} is reversible. Write each direction with its own rate.")
    sides = _ARROW.split(scheme)
    if not semicolon or len(sides) != 2 or (colon and not re.fullmatch(NAME, name.strip())):
        raise ModelError(f"Cannot read the reaction {brief(text)}. Write it as '[name:] reactants -> products; rate'.")
    reactants = _parse_counts([term.strip() for term in sides[0].split("+")], text)
    if "(" in sides[1] or "|" in sides[1]:
        arms = tuple(_parse_arm(side, text) for side in _split(sides[1], "|"))
        products = arms[0].products
    else:
        arms, products = (), _parse_counts([term.strip() for term in sides[1].split("+")], text)
    if any(arm.chance is None for arm in arms[:-1]):
        raise ModelError(f"In {brief(text)}, each arm but the last needs a chance, as in 'E -> I (0.7) | A'.")
    rate, is_wait = _parse_timing(timing.strip().removesuffix(";"), scheme.strip(), names)
    if is_wait and list(reactants.values()) != [1]:
        raise ModelError(
            f"{brief(text)} has a wait, so it needs exactly one reactant: the individual who waits. Let a reaction "
            "with a rate make one, as in 'A + B -> Bound; k * A * B' and then 'Bound -> C; after 2'."
        )
    return Reaction(text, name.strip() or None, reactants, products, rate, is_wait, arms)
