"""Random words. Each path has its own xoshiro256++ stream, which advances only when that path draws."""

from typing import Any

from .._program.sampling import GOLDEN_GAMMA, MIX_1, MIX_2
from .bridge import traced
from .elementary import fma, minus_log_half
from .lanes import DOUBLE, FLOAT
from .vectors import halves, where, xor3


def _rotate(word: Any, bits: int) -> Any:
    return word.call("llvm.fshl.{}", word, word, word.like(bits))


@traced
def mix(word: Any) -> Any:
    """SplitMix64: a fresh word from a used one."""
    word = word + GOLDEN_GAMMA
    word = (word ^ (word >> 30)) * MIX_1
    word = (word ^ (word >> 27)) * MIX_2
    return word ^ (word >> 31)


@traced
def seed_stream(streams: Any, lane: Any, stride: Any, seed: Any, path: Any) -> None:
    """The first word tells the paths of one seed apart; the others make the pair (seed, path) unique."""
    word = mix(mix(seed) + path * GOLDEN_GAMMA)
    for part in range(4):
        streams[lane + stride * part] = word
        word = mix(word ^ seed)


def _advance(streams: Any, lane: Any, stride: Any, drawing: Any) -> tuple[Any, Any]:
    """Return the first and the last word of the state as it was."""
    a, b, c, d = old = [streams[lane + stride * part] for part in range(4)]
    for part, new in enumerate([a ^ (d ^ b), xor3(a, b, c), xor3(a, c, b << 17), _rotate(d ^ b, 45)]):
        streams[lane + stride * part] = where(drawing, new, old[part])
    return a, old[3]


@traced
def next_word(streams: Any, lane: Any, stride: Any, drawing: Any) -> Any:
    a, d = _advance(streams, lane, stride, drawing)
    return _rotate(a + d, 23) + a


@traced
def wide_uniform(word: Any) -> Any:
    """The midpoint of one of 2^52 equal cells of (0, 1)."""
    return ((word >> 12) | 0x3FF0000000000000).view(DOUBLE) - (1 - 2.0**-53)


@traced
def uniform(f: Any, word: Any) -> Any:
    """A float keeps its full resolution near 0, where rare outcomes lie, and may round up to 1."""
    return wide_uniform(word) if f.real_element == DOUBLE else fma((word >> 1).to(FLOAT), 2.0**-63, 2.0**-64)


def jump_words(f: Any, streams: Any, lane: Any, stride: Any, drawing: Any) -> Any:
    """Return a word that selects a channel, and one for the waiting time. In single precision one word serves both."""
    if f.real_element == DOUBLE:  # the cheaper xoshiro256+ is weak only in its lowest bits, which are dropped
        return tuple(a + d for a, d in [_advance(streams, lane, stride, drawing) for _ in range(2)])
    return (next_word(streams, lane, stride, drawing),) * 2


def unit_exponential(f: Any, word: Any) -> Any:
    """A float comes from the word's low 23 bits, and leaves the top ones to select.

    Their cells are too coarse for a short wait, which is how a rare first event comes, so the next 9 bits place it
    within its cell. For the selection they weigh less than 2^−32.
    """
    if f.real_element == DOUBLE:
        return minus_log_half(((word >> 12) | 0x4000000000000000).view(DOUBLE) - (2 - 2.0**-52))
    low = halves(word)[0]
    return fma(low.to(FLOAT), 2.0**-55, minus_log_half(((low & 0x7FFFFF) | 0x40000000).view(FLOAT) - (2 - 2.0**-23)))


@traced
def next_jump(f: Any, streams: Any, lane: Any, stride: Any, drawing: Any) -> Any:
    """Return a uniform that selects a channel, and the next unit exponential, both wide."""
    choosing, waiting = jump_words(f, streams, lane, stride, drawing)
    return wide_uniform(choosing), unit_exponential(f, waiting).to(DOUBLE)
