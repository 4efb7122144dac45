"""Random words. Each path has its own xoshiro256++ stream, which advances only when that path draws."""

from typing import Any

from .._program.sampling import GOLDEN_GAMMA, MIX_1, MIX_2
from .bridge import traced
from .elementary import fma, minus_log
from .lanes import DOUBLE, FLOAT, INT32
from .vectors import where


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
    c, d = c ^ a, d ^ b
    for part, new in enumerate([a ^ d, b ^ c, c ^ (b << 17), _rotate(d, 45)]):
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


def jump_uniforms(f: Any, streams: Any, lane: Any, stride: Any, drawing: Any) -> Any:
    """Return a wide uniform that selects a channel, and a real one for the waiting time."""
    if f.real_element == DOUBLE:  # the cheaper xoshiro256+ is weak only in its lowest bits, which these drop
        return tuple(wide_uniform(a + d) for a, d in [_advance(streams, lane, stride, drawing) for _ in range(2)])
    word = next_word(streams, lane, stride, drawing)
    # One word serves both: its top 41 bits select, and its low 23 bits wait.
    return wide_uniform(word), ((word.to(INT32) & 0x7FFFFF) | 0x3F800000).view(FLOAT) - (1 - 2.0**-24)


@traced
def next_jump(f: Any, streams: Any, lane: Any, stride: Any, drawing: Any) -> Any:
    """Return a uniform that selects a channel, and the next unit exponential, both wide."""
    choice, waiting = jump_uniforms(f, streams, lane, stride, drawing)
    return choice, minus_log(waiting).to(DOUBLE)
