"""Draw lorenz.png, the picture in the README: python docs/images/lorenz.py"""

from pathlib import Path

from matplotlib.figure import Figure

import odr_pyomo as odr
from odr_pyomo.io.sources import gather
from odr_pyomo.output.report.plots import AHEAD, DATA, FIT

HERE = Path(__file__).resolve().parent
MODEL = HERE.parents[1] / "models" / "lorenz.toml"

(data,), result = gather(MODEL, {}).runs, odr.discover(MODEL)
states, forecast = result.denoised(), result.simulate(until=15)

figure = Figure(figsize=(9, 2.7), layout="constrained")
phase, series = figure.subplots(1, 2, width_ratios=[1, 3])
phase.plot(data.x[:, 0], data.x[:, 2], "o", color=DATA, ms=1.8, mew=0)
phase.plot(states.x[:, 0], states.x[:, 2], color=FIT, lw=0.9)
phase.set(xlabel="x", ylabel="z")
series.plot(data.t, data.x[:, 0], "o", color=DATA, ms=2, mew=0, label="data, 20% noise")
series.plot(states.t, states.x[:, 0], color=FIT, lw=1.3, label="denoised")
series.plot(forecast.t, forecast.x[:, 0], color=AHEAD, lw=1.3, label="forecast")
series.fill_between(forecast.t, forecast.low[:, 0], forecast.high[:, 0], color=AHEAD, alpha=0.2, lw=0, label="95% band")
series.set(xlabel="t", ylabel="x", xlim=(0, 15))
for axes in (phase, series):
    axes.spines[["top", "right"]].set_visible(False)
figure.legend(loc="outside upper right", ncols=4, frameon=False, markerscale=2)
figure.savefig(HERE / "lorenz.png", dpi=130)
