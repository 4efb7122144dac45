"""From a state's flu admissions to four weeks of quantiles, in forecast.csv and flu.png.

python examples/flu_forecast.py FOLDER, which has time-series.csv and locations.csv of the hubverse's example hub.
"""

import sys

import pandas as pd

import gpusim

FOLDER, STATE, TODAY = sys.argv[1], "06", pd.Timestamp("2022-12-17")
LEVELS = [0.01, 0.025, *(k / 20 for k in range(1, 20)), 0.975, 0.99]
source = {"file": f"{FOLDER}/time-series.csv", "time": "target_end_date", "column": "observation"}
source |= {"rows": {"location": STATE, "target": "wk inc flu hosp"}, "since": "2022-10-08"}
people = {"file": f"{FOLDER}/locations.csv", "rows": {"location": STATE}, "column": "population"}

model = gpusim.Model(
    ["infection: S -> I; R0 * contact * S * I / (3 * N)", "I -> R; I / 3"],
    initial={"I": "round(first / rho)", "S": "N - I"},
    parameters={"N": people, "R0": 1.2, "rho": 0.001, "first": 20, "contact": 1},
    events=[{"time": 7, "every": 7, "set": {"contact": "contact * LogNormal(0, 0.1)"}}],
    observations={"admissions": "NegativeBinomial(rho * incidence(infection), 30)"},
    start_date="2022-10-01",
)
priors = {"R0": "LogNormal(0.2, 0.15)", "rho": "LogNormal(-6.5, 0.7)", "first": "LogNormal(3, 1)"}
post = gpusim.posterior(model, source | {"until": TODAY}, priors, seed=1)

weeks = pd.date_range(TODAY, periods=5, freq="7D")[1:]
paths = gpusim.simulate(model, weeks, 16_000, start=post.state, method=post.method, dt=post.dt, seed=1)
levels = paths["admissions"].quantile(LEVELS, "trajectory").to_pandas().set_axis(weeks, axis=1)
table = levels.unstack().rename_axis(["target_end_date", "output_type_id"]).reset_index(name="value")
table = table.assign(reference_date=TODAY, location=STATE, target="wk inc flu hosp", output_type="quantile")
table.assign(horizon=(table["target_end_date"] - TODAY).dt.days // 7).to_csv("forecast.csv", index=False)

later = pd.read_csv(source["file"], parse_dates=[0]).query("location == @STATE and target == 'wk inc flu hosp'")
figure = gpusim.plot(post, forecast=paths)
figure.axes[0].plot(weeks, later.set_index("target_end_date")["observation"][weeks], "rx")
figure.savefig("flu.png")
