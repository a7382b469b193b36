"""Draw the README's picture: a simulated sensor turns noisy, and the filter retunes itself.

python examples/overview.py [OUT.png]
"""

import io
import sys

import matplotlib
import numpy as np
from matplotlib.figure import Figure
from PIL import Image

from streamkf import AdaptiveFilter, Model
from streamkf.simulation import reference_filter, simulate

SAMPLES, CHANGE = 3000, 1500
RUNS = 40  # the lower panel is their mean; the upper one shows the first
AVERAGED = 50  # samples to a point of the lower panel
MODEL = Model.oscillator(frequency=0.02, dt=0.1, damping=0.1)
Q, R, R_AFTER = np.diag([0, 2e-4]), 0.04, 0.64
OURS, UNTUNED, TRUTH, SENSOR = "#1560bd", "#e08214", "#111111", "#b9bec6"


def trial(seed):
    """Return the position: as measured, in truth, and by streamkf, an untuned filter and the best one."""
    run = simulate(MODEL, Q, R, SAMPLES, seed=seed, r_scale=np.where(np.arange(SAMPLES) < CHANGE, 1, R_AFTER / R))
    estimates = AdaptiveFilter(MODEL).run(run.y), AdaptiveFilter(MODEL, learn=False).run(run.y), reference_filter(run)
    return run.y[:, 0], run.x[:, 0], *(estimate.state[:, 0] for estimate in estimates)


def draw(runs):
    measured, truth, ours, untuned, best = np.array([trial(seed) for seed in range(runs)]).swapaxes(0, 1)
    figure = Figure(figsize=(9, 4.5), layout="constrained")
    top, bottom = figure.subplots(2, sharex=True, height_ratios=[3, 2])

    top.plot(measured[0], ".", color=SENSOR, markersize=3.5, markeredgewidth=0, label="sensor")
    top.plot(ours[0], color=OURS, linewidth=2.2, label="streamkf")
    top.plot(truth[0], color=TRUTH, linewidth=0.8, label="truth")
    top.set(title="The gain is learned on the way", ylabel="position", xlim=(0, SAMPLES))
    top.margins(y=0.12)
    top.legend(loc="lower right", bbox_to_anchor=(1, 0.98), ncols=3, frameon=False, markerscale=2, borderpad=0)
    top.annotate(" the sensor gets 4 times noisier", (CHANGE, 0.98), xycoords=("data", "axes fraction"), va="top")

    middles = np.arange(AVERAGED / 2, SAMPLES, AVERAGED)
    lines = ("untuned (Q = I, R = I)", untuned, UNTUNED, "-"), ("streamkf", ours, OURS, "-")
    for label, estimate, colour, style in (*lines, ("told the true noise", best, TRUTH, "--")):
        error = np.sqrt(((estimate - truth) ** 2).reshape(runs, -1, AVERAGED).mean(axis=(0, 2)))
        bottom.plot(middles, error, style, color=colour, linewidth=2.2 if style == "-" else 1.1, label=label)
    bottom.set(title=f"Error over {runs} runs", xlabel="sample", ylabel="RMS error", ylim=(0, None))
    bottom.legend(loc="lower right", bbox_to_anchor=(1, 0.98), ncols=3, frameon=False, borderpad=0)
    for ax in (top, bottom):
        ax.axvline(CHANGE, color="0.55", linewidth=0.8, zorder=0)
        ax.spines[["top", "right"]].set_visible(False)
    return figure


def main(path="overview.png", runs=RUNS):
    with matplotlib.rc_context({"font.size": 10.5, "axes.titlelocation": "left", "axes.titleweight": "bold"}):
        draw(runs).savefig(picture := io.BytesIO(), dpi=170)
    # A palette makes the file a third of the size. Pillow comes with matplotlib.
    Image.open(picture).convert("RGB").quantize(128, Image.Quantize.MAXCOVERAGE).save(path, optimize=True)


if __name__ == "__main__":
    main(*sys.argv[1:])
