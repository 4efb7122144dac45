"""Random words. Each path has its own stream, which advances only when that path draws.

The generator is xoshiro256, or xoshiro128 for binomial steps in single precision: most of their draws need only the
high half of a word, and a register holds twice as many such streams.
"""

from typing import Any

from .._program.sampling import GOLDEN_GAMMA, MIX_1, MIX_2, REFINE_BELOW
from .bridge import traced
from .elementary import fma, minus_log_half
from .lanes import DOUBLE, FLOAT, INT, INT32, Column, local, when
from .vectors import any_lane, halves, where, xor3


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
def narrowed(f: Any, words: Any) -> Any:
    """View memory for words as the halves that single precision draws."""
    return words if f.real_element == DOUBLE else Column(f.builder, words.raw, INT32, words.width)


@traced
def seed_stream(f: Any, lane: Any, path: Any) -> None:
    """The first word tells the paths of one seed apart; the others make the pair (seed, path) unique."""
    words = [mix(mix(f.seed) + path * GOLDEN_GAMMA)]
    for _ in range(3):
        words.append(mix(words[-1] ^ f.seed))
    narrow = (f.exact == 0) & (f.real_element == FLOAT)
    with when(~narrow):
        for part, word in enumerate(words):
            f.streams[lane + f.lanes * part] = word
    with when(narrow):
        for part, half in enumerate([*halves(words[0]), *halves(words[1])]):
            narrowed(f, f.streams)[lane + f.lanes * part] = half


def _advance(streams: Any, lane: Any, stride: Any, drawing: Any) -> tuple[Any, Any]:
    """Return the first and the last word of the state as it was."""
    shift, turn = (17, 45) if streams.element == INT else (9, 11)
    a, b, c, d = old = [streams[lane + stride * part].to(streams.element) for part in range(4)]
    for part, new in enumerate([a ^ (d ^ b), xor3(a, b, c), xor3(a, c, b << shift), _rotate(d ^ b, turn)]):
        streams[lane + stride * part] = where(drawing, new, old[part])
    return a, d


@traced
def next_bits(streams: Any, lane: Any, stride: Any, drawing: Any) -> Any:
    """xoshiro256++ or xoshiro128++, by the streams' type."""
    a, d = _advance(streams, lane, stride, drawing)
    return _rotate(a + d, 23 if streams.element == INT else 7) + a


@traced
def joined(high: Any, low: Any) -> Any:
    """A whole word, from `next_bits` and `finish_word`."""
    return high if high.element == INT else (high.to(INT) << 32) | (low.to(INT) & 0xFFFFFFFF)


@traced
def next_word(streams: Any, lane: Any, stride: Any, drawing: Any) -> Any:
    high = next_bits(streams, lane, stride, drawing)
    return high if high.element == INT else joined(high, next_bits(streams, lane, stride, drawing))


@traced
def finish_word(streams: Any, lane: Any, stride: Any, high: Any, drawing: Any, whole: Any) -> Any:
    """Return the low half of a draw's word, and its uniform.

    The half is drawn where the sampler needs a `whole` word, or where the uniform is so small that it would be coarse
    without. Elsewhere it is 0.
    """
    if high.element == INT:
        return high, wide_uniform(high)
    low, u = (local(high.builder, FLOAT, high.width) for _ in range(2))
    low[0], u[0] = 0, fma((high >> 1).to(FLOAT), 2.0**-31, 2.0**-32)
    wanted = drawing & (whole | (u[0] < REFINE_BELOW))
    with when(any_lane(wanted), likely=False):
        bits = where(wanted, next_bits(streams, lane, stride, wanted), 0)
        low[0] = bits.view(FLOAT)
        with when(any_lane(wanted & ~whole)):
            u[0] = where(wanted, _float_uniform(joined(high, bits)), u[0])
    return low[0].view(INT32), u[0]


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
