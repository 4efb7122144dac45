"""Calibration and speed of `posterior`, and `maximize` on measles.

python benchmarks/fitting.py calibration|speed|twelve|measles
"""

import time
import warnings

import click
import numpy as np
import scipy.stats as st
import towns
from timing import print_header, print_machine, print_row, timed

import gpusim

QUIET = {"backend": "cpu", "progress": False}
SEIR = gpusim.Model(
    ["S -> E; R0 / ill * S * I / 2000", "onset: E -> I; E / latent", "I -> R; I / ill"],
    {"S": 1980, "I": 20},
    {"R0": 2, "latent": 3, "ill": 4, "rho": 0.5},
    observations={"cases": "NegativeBinomial(0.5 + rho * incidence(onset), 20)"},
)
TIMES = np.arange(4, 81, 4)
LOG_NORMAL = {"R0": (0.7, 0.3), "latent": (1.1, 0.3), "ill": (1.4, 0.3), "rho": (-1, 0.4)}
# Each of ten stretches has its own transmission.
STRETCHES = gpusim.Model(
    ["infection: S -> I; R0 / ill * S * I / 5000", "I -> R; I / ill"],
    {"S": 4950, "I": 50},
    {"R0": {"times": list(range(0, 40, 4)), "values": [1.5] * 10}, "ill": 4, "rho": 0.4},
    observations={"cases": "NegativeBinomial(0.5 + rho * incidence(infection), 20)"},
)
TWELVE = {f"R0.{k}": (0.4, 0.3) for k in range(10)} | {"ill": (1.4, 0.2), "rho": (-1, 0.3)}
WIDE = {
    **{"R0": (5, 100), "sigma": (10, 300), "gamma": (10, 600), "alpha": (0.7, 1.2), "iota": (0.001, 3)},
    **{"rho": (0.05, 1), "psi": (0.02, 10), "sigmaSE": (0.005, 0.3), "amplitude": (0, 1), "cohort": (0, 1)},
    **{"S_0": (0.005, 0.2), "E_0": (1e-6, 1e-3), "I_0": (1e-6, 1e-3)},
}


def priors_of(laws: dict[str, tuple[float, float]]) -> dict[str, str]:
    return {name: f"LogNormal{law}" for name, law in laws.items()}


def metropolis(
    model: gpusim.Model, reports: object, laws: dict, post: gpusim.Posterior, draws: np.ndarray, steps: int, chains: int
) -> np.ndarray:
    """Particle MCMC with no burn-in, and the best random walk for the posterior's own covariance, in logarithms.

    Several chains run as one sweep. They share their filters' random numbers, but each is exact on its own.
    """
    random, (centres, scales) = np.random.default_rng(post.seed), np.transpose(list(laws.values()))
    factor = np.linalg.cholesky(np.cov(np.log(draws).T)) * 2.56 / np.sqrt(len(laws))
    options = {"n": post.n, "method": post.method, "dt": post.dt, **QUIET}

    def log_posterior(points: np.ndarray) -> np.ndarray:
        columns = zip(laws, np.exp(points).T, strict=True)
        values = {name: {"along": "chain", "values": own} if chains > 1 else own[0] for name, own in columns}
        fit = gpusim.likelihood(model, reports, parameters=values, seed=random.integers(2**52), **options)
        return np.asarray(fit.log_likelihood) + st.norm.logpdf(points, centres, scales).sum(axis=1)

    points = np.log(random.choice(draws, chains))
    heights, visited = log_posterior(points), []
    for _ in range(steps):
        proposed = points + random.standard_normal(points.shape) @ factor.T
        new = log_posterior(proposed)
        moves = np.log(random.random(chains)) < new - heights
        points, heights = np.where(moves[:, None], proposed, points), np.where(moves, new, heights)
        visited.append(points)
    return np.exp(visited)


def columns_of(post: gpusim.Posterior, names: list[str]) -> np.ndarray:
    return np.column_stack([post.state[name] for name in names])


@click.group(help=__doc__)
def main() -> None:
    warnings.filterwarnings("ignore", "The sample collapsed|The reports say little|No particle")
    print_machine()


@main.command()
@click.option("--sets", default=200)
def calibration(sets: int) -> None:
    """The rank of the truth among the draws, over data sets from the prior."""
    random, names, ranks, complete = np.random.default_rng(1), list(LOG_NORMAL), [], 0
    for seed in range(sets):
        truth = {name: random.lognormal(*law) for name, law in LOG_NORMAL.items()}
        reports = gpusim.simulate(SEIR, TIMES, parameters=truth, seed=seed, **QUIET)
        post = gpusim.posterior(SEIR, reports, priors_of(LOG_NORMAL), ess=100, seed=seed, **QUIET)
        points = np.vstack([list(truth.values()), random.permutation(columns_of(post, names))[:39]])
        # One noisy filter each ranks as fairly as the exact likelihood, if each has random numbers of its own.
        heights = [
            gpusim.likelihood(SEIR, reports, 64, parameters=dict(zip(names, point, strict=True)), **QUIET, seed=k)
            for k, point in zip(random.integers(2**52, size=len(points)), points, strict=True)
        ]
        columns = np.column_stack([points, [fit.log_likelihood for fit in heights]])
        ranks.append((columns[1:] < columns[0]).sum(axis=0))
        complete += post.complete
    print_header("rank of", "by eighths", "p of χ²")
    for name, own in zip([*names, "the log-likelihood"], np.transpose(ranks), strict=True):
        counts = np.bincount(own // 5, minlength=8)
        print_row(name, " ".join(map(str, counts)), f"{st.chisquare(counts).pvalue:.2f}")
    print(f"\n{complete} of {sets} converged.")


@main.command()
@click.option("--runs", default=12)
def speed(runs: int) -> None:
    """Effective draws are the posterior's variance over that of the runs' means, pooled over the parameters."""
    reports = gpusim.simulate(SEIR, TIMES, seed=1)["cases"][0].to_pandas().rename("cases").reset_index()
    priors, names, found = priors_of(LOG_NORMAL), list(LOG_NORMAL), []
    gpusim.posterior(SEIR, reports, priors, ess=10, seed=0, **QUIET)
    for seed in range(1, runs + 1):
        small = timed(gpusim.posterior, SEIR, reports, priors, ess=400, seed=seed, **QUIET)[0]
        seconds, post = timed(gpusim.posterior, SEIR, reports, priors, ess=1000, seed=seed, **QUIET)
        draws = columns_of(post, names)
        theirs, chain = timed(metropolis, SEIR, reports, LOG_NORMAL, post, draws, 600, 1)
        found.append((small, seconds, theirs, draws.mean(axis=0), chain.mean(axis=(0, 1)), draws.var(axis=0)))
    small, ours, theirs, our_means, their_means, variances = map(np.array, zip(*found, strict=True))
    print_header("sampler", "s a run", "effective draws", "a second")
    for name, seconds, means in (("posterior, ess=1000", ours, our_means), ("particle MCMC", theirs, their_means)):
        effective = 1 / np.mean(means.var(axis=0, ddof=1) / variances.mean(axis=0))
        print_row(name, f"{seconds.mean():.1f}", f"{effective:.0f}", f"{effective / seconds.mean():.0f}")
    print(f"\ness=400 takes {np.median(small):.1f} s, and at most {small.max():.1f} s.")


@main.command()
@click.option("--steps", default=3000)
def twelve(steps: int) -> None:
    """Beside 32 chains of particle MCMC, whose first third is dropped."""
    reports = gpusim.simulate(STRETCHES, range(2, 41, 2), seed=1)
    priors = priors_of({"R0": TWELVE["R0.0"], "ill": TWELVE["ill"], "rho": TWELVE["rho"]})
    seconds, post = timed(gpusim.posterior, STRETCHES, reports, priors, ess=1000, seed=1, **QUIET)
    draws = columns_of(post, list(TWELVE))
    chains = metropolis(STRETCHES, reports, TWELVE, post, draws, steps, 32)[steps // 3 :]
    errors = np.sqrt(chains.mean(axis=0).var(axis=0, ddof=1) / 32 + draws.var(axis=0) / post.ess)
    print(f"{post.ess:.0f} effective draws from {post.filters:,} filters, in {seconds:.0f} s.")
    print_header("number", "mean", "by MCMC", "gap in standard errors", "sd over MCMC's")
    for name, own, other, error in zip(TWELVE, draws.T, np.moveaxis(chains, 2, 0), errors, strict=True):
        gap = (own.mean() - other.mean()) / error
        print_row(name, f"{own.mean():.3f}", f"{other.mean():.3f}", f"{gap:.1f}", f"{own.std() / other.std():.2f}")


@main.command("measles")
@click.argument("names", nargs=-1)
def measles_maximum(names: tuple[str, ...]) -> None:
    print_header("town", "published", "maximize", "s")
    for town in names or ("Halesworth", "Mold"):
        model, reports = towns.with_towns({town: town})
        started = time.perf_counter()
        best = gpusim.maximize(model, reports, WIDE, method="binomial", dt=1, seed=1, **QUIET)
        found = f"{best.log_likelihood:.2f} ± {best.standard_error:.2f}"
        print_row(town, towns.published()[town], found, f"{time.perf_counter() - started:.0f}")
        print(best.starts.T)


if __name__ == "__main__":
    main()
