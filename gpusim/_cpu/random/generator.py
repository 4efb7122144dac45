"""Random words.

An exact path has its own stream of xoshiro256. A stepped path has only a key, and each of its draws takes SplitMix64's
word at a counter of its own: see `_program.sampling.site`.
"""

from typing import Any

from ..._program.sampling import GOLDEN_GAMMA, MIX_1, MIX_2, REFINE_BELOW
from ..simd.elementary import fma, minus_log_half
from ..simd.flow import local, traced, when
from ..simd.lanes import DOUBLE, FLOAT, Column, Value
from ..simd.vectors import any_lane, halves, where, xor3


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
def seed_stream(f: Any, lane: Value | int, path: Value) -> None:
    """The first word is the key, and tells the paths of one seed apart; the others make (seed, path) unique."""
    f.streams[lane] = word = mix(mix(f.seed) + path * GOLDEN_GAMMA)
    with when(f.is_exact != 0):
        for part in range(1, 4):
            f.streams[lane + f.lanes * part] = word = mix(word ^ f.seed)


@traced
def counter_of(salt: Any, row: Any) -> Any:
    return salt + row * GOLDEN_GAMMA


def _advance(streams: Column, lane: Any, stride: Any, drawing: Value) -> tuple[Value, Value]:
    """Return the first and the last word of the state as it was."""
    a, b, c, d = old = [streams[lane + stride * part] for part in range(4)]
    for part, new in enumerate([a ^ (d ^ b), xor3(a, b, c), xor3(a, c, b << 17), _rotate(d ^ b, 45)]):
        streams[lane + stride * part] = where(drawing, new, old[part])
    return a, d


@traced
def next_word(streams: Any, lane: Any, stride: Any, drawing: Any) -> Any:
    """xoshiro256++."""
    a, d = _advance(streams, lane, stride, drawing)
    return _rotate(a + d, 23) + a


@traced
def quick_uniform(f: Any, word: Any) -> Any:
    """Like `uniform`. A float comes from the high half alone unless it is so small that it would be coarse."""
    if f.real_element == DOUBLE:
        return wide_uniform(word)
    u = local(word.builder, FLOAT, word.width)
    u[0] = fma((halves(word)[1] >> 1).to(FLOAT), 2.0**-31, 2.0**-32)
    with when(any_lane(u[0] < REFINE_BELOW), likely=False):
        u[0] = where(u[0] < REFINE_BELOW, _float_uniform(word), u[0])
    return u[0]


@traced
def wide_uniform(word: Any) -> Any:
    """The midpoint of one of 2^52 equal cells of (0, 1)."""
    return ((word >> 12) | 0x3FF0000000000000).view(DOUBLE) - (1 - 2.0**-53)


def _float_uniform(word: Any) -> Any:
    return fma((word >> 1).to(FLOAT), 2.0**-63, 2.0**-64)


@traced
def uniform(f: Any, word: Any) -> Any:
    """A float keeps its full resolution near 0, where rare outcomes lie, and may round up to 1."""
    return wide_uniform(word) if f.real_element == DOUBLE else _float_uniform(word)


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
