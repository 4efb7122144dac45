"""Carries out `Spread`: a multinomial draw over each cell's links, as a tree of binomial splits."""

from typing import Any

from .._program.sampling import QUARTERS_UP_TO
from .frame import QUEUE
from .generator import counter_of, mix
from .samplers import first_bits
from .vectors import any_lane, count_bits, invoke, small_integer, small_real, where


def spread(f: Any, movers: Any, into: Any, mobility: int, salt: int) -> None:
    """A cell's draw among four links counts as the row of that cell. The splits' rows follow the cells'."""
    width, lanes = f.width, f.lanes
    slots, starts, sources, targets = (
        f.real + f.links_row * lanes,
        f.link_starts + mobility * f.cells,
        f.split_from,
        f.split_to,
    )
    room = max(QUEUE // lanes, 1)
    trials, exposures, results = f.splitting, f.splitting + room * lanes, f.splitting + 2 * room * lanes
    chosen = f.chosen_splits
    keys, destinations, four_ways, left_over = f.streams, f.link_targets, f.four_ways + mobility * f.cells, False

    # Along four equal links, two random bits send each mover on its way.
    for cell in range(f.cells):
        for lane in range(0, lanes, width):
            count = movers[cell * lanes + lane]
            if not any_lane(count > 0):
                continue
            few = (count > 0) & (count <= QUARTERS_UP_TO * four_ways[cell])
            left_over |= any_lane((count > 0) & ~few)
            if any_lane(few):
                total, word = small_integer(where(few, count, 0)), mix(keys[lane] + counter_of(salt, cell))
                movers[cell * lanes + lane] = where(few, 0, count)
                left, firsts, seconds, both = total, total * 0, total * 0, total * 0
                while True:
                    other = mix(word)
                    first, second = first_bits(word, left), first_bits(other, left)
                    firsts, seconds, both = (
                        firsts + count_bits(first),
                        seconds + count_bits(second),
                        both + count_bits(first & second),
                    )
                    left -= 64
                    if not any_lane(left > 0):
                        break
                    word = mix(other)
                ends = destinations + starts[cell]
                into[ends[0] * lanes + lane] += small_real(f, total - firsts - seconds + both)
                into[ends[1] * lanes + lane] += small_real(f, firsts - both)
                into[ends[2] * lanes + lane] += small_real(f, seconds - both)
                into[ends[3] * lanes + lane] += small_real(f, both)
    if not left_over:
        return

    for cell in range(f.cells):
        if starts[cell] < starts[cell + 1]:
            for lane in range(0, lanes, width):
                slots[starts[cell] * lanes + lane] = movers[cell * lanes + lane]

    # The splits of one level do not depend on each other, so those with anyone to split are drawn together.
    level, split = 0, f.split_starts[mobility]
    while split < f.split_starts[mobility + 1]:
        while f.split_levels[level] <= split:
            level += 1
        taken, level_end = 0, f.split_levels[level]
        while split < level_end and taken < room:
            occupied = False
            for lane in range(0, lanes, width):
                count = slots[sources[split] * lanes + lane]
                trials[taken * lanes + lane], exposures[taken * lanes + lane] = count, f.split_exposures[split]
                slots[targets[split] * lanes + lane] = 0
                occupied |= any_lane(count > 0)
            chosen[taken] = split
            taken += occupied
            split += 1
        invoke(f.draw, f, trials, exposures, results, taken * lanes, counter_of(salt, f.cells), 1)
        for index in range(taken):
            for lane in range(0, lanes, width):
                slots[sources[chosen[index]] * lanes + lane] = trials[index * lanes + lane]
                slots[targets[chosen[index]] * lanes + lane] = results[index * lanes + lane]

    for link in range(starts[0], starts[f.cells]):
        for lane in range(0, lanes, width):
            into[destinations[link] * lanes + lane] += slots[link * lanes + lane]
