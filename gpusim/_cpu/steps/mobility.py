"""Carries out `Spread`: a multinomial draw over each cell's links, as a tree of binomial splits."""

from typing import Any

from ..._program.sampling import QUARTERS_UP_TO
from ..random.generator import counter_of, mix
from ..random.samplers import QUEUE, QUEUE_STRIDE, first_bits
from ..simd.flow import local, repeat_while, traced, when
from ..simd.lanes import INT
from ..simd.vectors import (
    any_lane,
    by_lane,
    count_bits,
    invoke,
    lane_numbers,
    small_integer,
    small_real,
    to_bits,
    where,
)
from .barrier import meet


@traced
def _quarters(f: Any, movers: Any, word: Any) -> Any:
    """Along four equal links, two random bits send each mover on its way. Return how many take each link."""
    total, width = small_integer(movers), movers.width
    state = local(f.builder, INT, width, 5)
    left, words, firsts, seconds, both = (state + k * width for k in range(5))
    left[0], words[0], firsts[0], seconds[0], both[0] = total, word, 0, 0, 0
    with repeat_while(f.builder, lambda: any_lane(left[0] > 0)):
        other = mix(words[0])
        first, second = first_bits(words[0], left[0]), first_bits(other, left[0])
        firsts[0], seconds[0] = firsts[0] + count_bits(first), seconds[0] + count_bits(second)
        both[0] = both[0] + count_bits(first & second)
        left[0] = left[0] - 64
        with when(any_lane(left[0] > 0)):
            words[0] = mix(other)
    shares = total - firsts[0] - seconds[0] + both[0], firsts[0] - both[0], seconds[0] - both[0], both[0]
    return tuple(small_real(f, share) for share in shares)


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

    for cell in range(f.cells):
        for lane in range(0, lanes, width):
            count = movers[cell * lanes + lane]
            if not any_lane(count > 0):
                continue
            few = (count > 0) & (count <= QUARTERS_UP_TO * four_ways[cell])
            left_over |= any_lane((count > 0) & ~few)
            if any_lane(few):
                shares = _quarters(f, where(few, count, 0), mix(keys[lane] + counter_of(salt, cell)))
                movers[cell * lanes + lane] = where(few, 0, count)
                for way in range(4):
                    into[destinations[starts[cell] + way] * lanes + lane] += shares[way]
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


@traced
def _vector_at(f: Any, table: Any, index: Any) -> Any:
    return table.at_width(f.kind.width)[index]


@traced
def _send(f: Any, arrivals: Any, waiting: Any, next_step: Any, count: Any) -> Any:
    """Let movers arrive, or put them on the stack for another split. Return its new height."""
    has_arrived = next_step < 0  # both are written whichever holds, since a branch would often be mispredicted
    cell = where(has_arrived, ~next_step, f.cells)  # the place past the last cell takes what is to be ignored
    arrivals[cell] = arrivals[cell] + count
    f.waiting_splits[waiting], f.waiting_counts[waiting] = next_step, count
    return waiting + (~has_arrived & (count > 0)).to(INT)


def spread_split(f: Any, movers: Any, into: Any, mobility: int, salt: int) -> None:
    """The same draws for one thread of a split path. Only splits that someone reaches cost anything."""
    width, cells, first_cell, key = f.width, f.cells, f.first_cell, f.key
    boards = f.arrivals + (f.turn & 1) * f.threads * f.board_cells
    arrivals = by_lane(boards + f.thread * f.board_cells)
    trials, exposures, results = f.splitting, f.splitting + QUEUE_STRIDE, f.splitting + 2 * QUEUE_STRIDE
    first, waiting = mobility * cells + first_cell, 0
    for cell in range(0, f.own_cells, width):
        count = movers[cell]
        few = (count > 0) & (count <= QUARTERS_UP_TO) & (_vector_at(f, f.four_ways, first + cell) != 0)
        if any_lane(few):
            word = mix(counter_of(key + salt, first_cell + cell) + counter_of(0, lane_numbers(f)))
            shares, chosen = _quarters(f, where(few, count, 0), word), to_bits(few)
            for way in range(4):
                results[way * width] = shares[way]
            for lane in range(width):
                if chosen >> lane & 1:
                    ends = f.link_targets + f.link_starts[first + cell + lane]
                    for way in range(4):
                        arrivals[ends[way]] += by_lane(results)[way * width + lane]
        if any_lane((count > 0) & ~few):
            results[0] = where(few, 0, count)
            for lane in range(min(width, f.own_cells - cell)):
                waiting = _send(f, arrivals, waiting, f.split_roots[first + cell + lane], by_lane(results)[lane])

    while waiting:
        taken = min(waiting, QUEUE)
        waiting -= taken
        for index in range(taken):
            f.chosen_splits[index] = split = f.waiting_splits[waiting + index]
            by_lane(trials)[index] = f.waiting_counts[waiting + index]
            by_lane(exposures)[index] = f.split_exposures[split]
            by_lane(f.streams)[index] = counter_of(key, split)
        trials[taken] = 0
        invoke(f.draw, f, trials, exposures, results, taken, counter_of(salt, cells), 0)
        for index in range(taken):
            split = f.chosen_splits[index]
            waiting = _send(f, arrivals, waiting, f.split_stays[split], by_lane(trials)[index])
            waiting = _send(f, arrivals, waiting, f.split_moves[split], by_lane(results)[index])

    arrivals[cells] = 0
    meet(f)
    for thread in range(f.threads):
        sent = boards + (thread * f.board_cells + first_cell)
        for cell in range(0, f.own_cells, width):
            into[cell] += sent[cell]
            sent[cell] = 0
