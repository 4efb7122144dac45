"""From synthetic reports to a posterior, and on to a forecast. It needs emcee, and writes forecast.png.

python examples/fit_and_forecast.py
"""

import warnings
from pathlib import Path

import emcee
import numpy as np

import gpusim

TRUTH = {"R0": 1.6, "rho": 0.3}
LOWEST, HIGHEST = np.array([1.0, 0.05]), np.array([3.0, 0.9])  # of flat priors
STEPS = {"method": "binomial2", "dt": 1}

model = gpusim.load(Path(__file__).with_name("outbreak.toml"))
reports = gpusim.simulate(model, np.arange(7, 106, 7), parameters=TRUTH, seed=3)
rng = np.random.default_rng(1)


def filter_at(points: np.ndarray, particles: int) -> gpusim.Fit:
    """All the points are one sweep. Each call takes a new seed, so that the chain's target is the exact posterior."""
    sweep = {name: {"along": "draw", "values": values} for name, values in zip(TRUTH, points.T, strict=True)}
    return gpusim.likelihood(model, reports, particles, parameters=sweep, seed=rng.integers(2**32), **STEPS)


def log_posterior(points: np.ndarray) -> np.ndarray:
    allowed = ((points > LOWEST) & (points < HIGHEST)).all(axis=1)
    found = np.full(len(points), -np.inf)
    if allowed.any():
        found[allowed] = filter_at(points[allowed], 150).log_likelihood
    return found


sampler = emcee.EnsembleSampler(16, 2, log_posterior, vectorize=True)
sampler.random_state = np.random.RandomState(1).get_state()
with warnings.catch_warnings():
    warnings.filterwarnings("ignore", "The sample collapsed")  # as it will, far from the posterior
    sampler.run_mcmc(rng.uniform([1.3, 0.2], [2.0, 0.6], (16, 2)), 250)
    posterior = sampler.get_chain(discard=80, flat=True)
    fit = filter_at(rng.choice(posterior, 60), 150)

intervals = dict(zip(TRUTH, np.quantile(posterior, [0.025, 0.975], axis=0).T, strict=True))
for name, (low, high) in intervals.items():
    print(f"{name}: {low:.2f} to {high:.2f} (95 %); the truth is {TRUTH[name]}")

# Each draw's particles go on under that draw's parameters, which the state carries.
forecast = gpusim.simulate(model, np.arange(112, 190, 7), start=fit.state, seed=1, **STEPS)
gpusim.plot(fit, forecast=forecast, pool="draw").savefig("forecast.png")
