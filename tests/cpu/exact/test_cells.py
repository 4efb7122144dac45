"""The CPU's exact algorithm for patches, at sizes where its trees are deep and it looks ahead."""

import numpy as np
import pytest
import scipy.sparse
import scipy.sparse.linalg
import scipy.stats

import gpusim
from gpusim._cpu.exact import cells

PATCHES = cells.CACHED_UP_TO + 89  # the last node of every level is part empty


def geography(kind):
    """Return a model's mobility, and its rates from each patch to each."""
    here, rng = np.arange(PATCHES), np.random.default_rng(1)
    rates = np.zeros((PATCHES, PATCHES))
    if kind == "equal":
        rates[here, (here + 1) % PATCHES] = rates[here, (here + 300) % PATCHES] = 0.5
    if kind == "unequal":
        for share in (0.9, 0.5, 0.2):
            rates[here, (here + rng.integers(1, PATCHES, PATCHES)) % PATCHES] = rng.random(PATCHES) * (
                here % 10 < share * 10
            )
    return {"mobility": rates} if rates.any() else {}, rates


def chain(kind):
    """Everyone acts alone, so the means solve a linear equation. Return them too, at t = 1."""
    (mobility, rates), speeds = geography(kind), np.geomspace(0.1, 5, PATCHES)
    start = np.arange(PATCHES) % 7 * 5
    model = gpusim.Model(["X -> Y; k * X"], {"X": start.tolist()}, {"k": speeds.tolist()}, patches=PATCHES, **mobility)
    moving, turning = rates.T - np.diag(rates.sum(axis=1)), np.diag(speeds)
    generator = scipy.sparse.csc_array(np.block([[moving - turning, 0 * turning], [turning, moving]]))
    means = scipy.sparse.linalg.expm_multiply(generator, np.concatenate([start, 0.0 * start]))
    return model, start.sum(), means


@pytest.mark.parametrize("kind", ["none", "equal", "unequal"])
def test_every_patch_has_its_exact_mean(kind, precision):
    model, people, means = chain(kind)
    paths = gpusim.simulate(model, [0.3, 1], 400, seed=1, backend="cpu", precision=precision)
    counts = np.hstack([paths[name].values[:, -1] for name in "XY"])
    assert (counts.sum(axis=1) == people).all() and not counts[:, means < 1e-12].any()
    counts, means = counts[:, means > 0.2], means[means > 0.2]
    scores = (counts.mean(axis=0) - means) / scipy.stats.sem(counts)
    assert np.abs(scores).max() < scipy.stats.norm.isf(1e-4 / 2 / len(scores))
    for part in np.array_split(np.arange(len(means)), 8):  # a shared drift would hide in the single scores
        totals = counts[:, part].sum(axis=1)
        assert abs(totals.mean() - means[part].sum()) < 4 * scipy.stats.sem(totals)


@pytest.mark.parametrize("kind", ["none", "equal", "unequal"])
def test_looking_ahead_changes_no_path(kind, precision, monkeypatch):
    model, options = chain(kind)[0], {"seed": 1, "backend": "cpu", "precision": precision}
    ahead = gpusim.simulate(model, [0.3, 1], 37, **options)
    monkeypatch.setattr(cells, "CACHED_UP_TO", PATCHES)
    assert ahead["Y"].any() and ahead.equals(gpusim.simulate(model, [0.3, 1], 37, **options))
