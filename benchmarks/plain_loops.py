"""The baseline: what a capable user writes by hand, one path at a time under numba, specialised to each model.

Each function runs `n` paths and returns the observable of each, and the events (or steps) made in all.
"""

import math

import numpy as np
from numba import njit

Result = tuple[np.ndarray, int]
SIDE, PATCHES, HOP = 10, 100, 0.25
_SITES = np.arange(PATCHES).reshape(SIDE, SIDE)
NEIGHBOURS = np.stack([np.roll(_SITES, step, axis).ravel() for axis in (0, 1) for step in (1, -1)], axis=1)


@njit
def seed(value: int) -> None:
    np.random.seed(value)


@njit
def sis_exact(n: int) -> Result:
    values, events = np.empty(n), 0
    for path in range(n):
        infected, t = 10, 0.0
        while infected:
            up = 0.004 * (1000 - infected) * infected
            total = up + infected
            t -= math.log(1 - np.random.random()) / total
            if t > 20:
                break
            infected += 1 if np.random.random() * total < up else -1
            events += 1
        values[path] = infected / 1000
    return values, events


@njit
def sis_binomial(n: int) -> Result:
    values, recover = np.empty(n), -math.expm1(-0.01)
    for path in range(n):
        infected = 10
        for _ in range(2000):
            new = np.random.binomial(1000 - infected, -math.expm1(-0.004 * infected * 0.01))
            infected += new - np.random.binomial(infected, recover)
        values[path] = infected / 1000
    return values, 2000 * n


@njit
def sir_binomial(n: int) -> Result:
    values, recover = np.empty(n), -math.expm1(-0.1 * 0.25)
    for path in range(n):
        susceptible, infected = 999_900, 100
        for _ in range(800):
            new = np.random.binomial(susceptible, -math.expm1(-0.3e-6 * infected * 0.25))
            infected += new - np.random.binomial(infected, recover)
            susceptible -= new
        values[path] = susceptible / 1e6
    return values, 800 * n


@njit
def _lattice_start() -> np.ndarray:
    state = np.zeros((PATCHES, 4), np.int64)
    state[:, 0] = 1000
    state[0, 0], state[0, 2] = 990, 10
    return state


@njit
def lattice_binomial(n: int) -> Result:
    values, leave, progress = np.empty(n), -math.expm1(-4 * HOP * 0.01), -math.expm1(-0.01)
    for path in range(n):
        state, moved = _lattice_start(), np.zeros((PATCHES, 4), np.int64)
        for _ in range(750):
            moved[:] = 0
            for patch in range(PATCHES):
                for kind in range(4):
                    movers = np.random.binomial(state[patch, kind], leave) if state[patch, kind] else 0
                    moved[patch, kind] -= movers
                    for link in range(4):
                        if movers == 0:
                            break
                        share = np.random.binomial(movers, 1 / (4 - link)) if link < 3 else movers
                        moved[NEIGHBOURS[patch, link], kind] += share
                        movers -= share
            state += moved
            for patch in range(PATCHES):
                s, e, i, r = state[patch, 0], state[patch, 1], state[patch, 2], state[patch, 3]
                exposed = np.random.binomial(s, -math.expm1(-4 * i / (s + e + i + r) * 0.01)) if s and i else 0
                onset = np.random.binomial(e, progress) if e else 0
                recovered = np.random.binomial(i, progress) if i else 0
                state[patch, 0], state[patch, 1] = s - exposed, e + exposed - onset
                state[patch, 2], state[patch, 3] = i + onset - recovered, r + recovered
        values[path] = state[:, 2].sum() / 1e5
    return values, 750 * n


@njit(inline="always")
def _update_tree(tree: np.ndarray, state: np.ndarray, patch: int) -> None:
    s, e, i, r = state[patch, 0], state[patch, 1], state[patch, 2], state[patch, 3]
    people, node = s + e + i + r, 128 + patch
    tree[node] = 4 * HOP * people + (4 * s * i / people if people else 0) + e + i
    while node > 1:
        node //= 2
        tree[node] = tree[2 * node] + tree[2 * node + 1]


@njit
def lattice_exact(n: int) -> Result:
    values, events = np.empty(n), 0
    for path in range(n):
        state, tree, t = _lattice_start(), np.zeros(256), 0.0
        for patch in range(PATCHES):
            _update_tree(tree, state, patch)
        while True:
            t -= math.log(1 - np.random.random()) / tree[1]
            if t > 7.5:
                break
            target, node = np.random.random() * tree[1], 1
            while node < 128:
                node *= 2
                if target >= tree[node]:
                    target -= tree[node]
                    node += 1
            patch = node - 128
            s, e, i, r = state[patch, 0], state[patch, 1], state[patch, 2], state[patch, 3]
            hops = 4 * HOP * (s + e + i + r)
            if target < hops:
                person, link = divmod(int(target / HOP), 4)
                kind = (person >= s) + (person >= s + e) + (person >= s + e + i)
                state[patch, kind] -= 1
                state[NEIGHBOURS[patch, link], kind] += 1
                _update_tree(tree, state, NEIGHBOURS[patch, link])
            else:
                kind = 1 if target < hops + e else 2 if target < hops + e + i else 0
                state[patch, kind] -= 1
                state[patch, kind + 1] += 1
            _update_tree(tree, state, patch)
            events += 1
        values[path] = state[:, 2].sum() / 1e5
    return values, events


# Columns: Da, Dr, Dpa, Dpr, Ma, Mr, A, R, C.
VILAR_CHANGES = np.zeros((16, 9), np.int64)
for _row, (_down, _up) in zip(
    VILAR_CHANGES,
    [
        *(([0, 6], [2]), ([1, 6], [3]), ([2], [0, 6]), ([3], [1, 6]), ([], [4]), ([], [5]), ([], [4]), ([], [5])),
        *(([], [6]), ([], [7]), ([6, 7], [8]), ([8], [7]), ([4], []), ([5], []), ([6], []), ([7], [])),
    ],
    strict=True,
):
    _row[_down], _row[_up] = -1, 1


@njit
def vilar_exact(n: int) -> Result:
    values, events = np.empty(n), 0
    for path in range(n):
        x, t = np.zeros(9, np.int64), 0.0
        x[:2] = 1
        while True:
            da, dr, dpa, dpr, ma, mr, a, r, c = x[0], x[1], x[2], x[3], x[4], x[5], x[6], x[7], x[8]
            rates = (
                *(1.0 * da * a, 1.0 * dr * a, 50.0 * dpa, 100.0 * dpr, 50.0 * da, 0.01 * dr, 500.0 * dpa, 50.0 * dpr),
                *(50.0 * ma, 5.0 * mr, 2.0 * a * r, 1.0 * c, 10.0 * ma, 0.5 * mr, 1.0 * a, 0.2 * r),
            )
            total = 0.0
            for rate in rates:
                total += rate
            t -= math.log(1 - np.random.random()) / total
            if t > 200:
                break
            target, running, chosen = np.random.random() * total, 0.0, 0
            for rate in rates:
                running += rate
                chosen += running <= target
            for species in range(9):
                x[species] += VILAR_CHANGES[min(chosen, 15), species]
            events += 1
        values[path] = x[7]
    return values, events
