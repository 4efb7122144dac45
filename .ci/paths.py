"""Prints a line for each method, and for the filter, that tells whether two machines give the same results."""

import hashlib
import platform
import sys
from pathlib import Path

import gpusim

EXAMPLES = Path(__file__).resolve().parents[1] / "examples"

print(f"On {platform.machine()}", file=sys.stderr)
outbreak, lattice = (gpusim.load(EXAMPLES / f"{name}.toml") for name in ("outbreak", "seir_lattice"))
runs = [
    (outbreak, 40, {"method": "gillespie"}),
    (outbreak, 140, {"method": "binomial", "dt": 0.5}),
    (outbreak, 140, {"method": "binomial2", "dt": 1}),
    (lattice, 2, {"method": "binomial", "dt": 0.1}),
]
for model, time, options in runs:
    paths = gpusim.simulate(model, [time / 2, time], 50, seed=1, backend="cpu", **options)
    counts = paths[list(model.species)].to_dataarray().values.astype("<i8")
    print(options["method"], counts[-1].sum(), hashlib.sha256(counts.tobytes()).hexdigest()[:16], flush=True)
fit = gpusim.likelihood(
    outbreak, EXAMPLES / "data" / "outbreak.csv", 500, method="binomial", dt=1, seed=1, backend="cpu"
)
print(f"log-likelihood {fit.log_likelihood:.9f}")
