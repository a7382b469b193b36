"""Repeat the experiment of Talebi, Taghvaei and Mesbahi, and draw its three panels.

    python examples/paper.py [--runs 20] [--output paper.png]

SGD learns the gain of a mass on a spring from batches of M trajectories of length T. The final errors are printed
beside the authors' own, and then the samples that streamkf's default learner needs to do as well. Needs matplotlib.
"""

import argparse
from concurrent.futures import ProcessPoolExecutor
from functools import partial

import numpy as np
from matplotlib.figure import Figure

from streamkf import AdaptiveFilter, Model, theory
from streamkf.simulation import simulate, simulate_trials

SPRING = Model([[np.cos(0.1), -np.sin(0.1)], [np.sin(0.1), np.cos(0.1)]], H=[1, 0])
Q, R = np.array([[0.01125, 0.009], [0.009, 0.01125]]), 0.1
BEST = theory.kalman_gain(SPRING, Q, R)
LEAST = theory.cost(SPRING, BEST, Q, R) - R  # the authors' cost leaves out tr R
START = BEST + np.array([[-0.2], [0.2]])

# (T, M): the authors' final (J - J*) / J*, read by eye from their plots.
PUBLISHED = {(10, 20): 0.15, (20, 20): 0.038, (30, 20): 4.7e-3, (50, 10): 9e-4, (50, 20): 4.6e-4, (50, 40): 2.2e-4}
MAIN = 50, 20
STREAM, STRIDE = 100_000, 500  # samples given to the streaming learner, and between looks at its gain
POINTS = 100  # on each curve


def excess(gains):
    """Return (J - J*) / J* for each gain."""
    return np.array([(theory.cost(SPRING, L, Q, R) - R) / LEAST - 1 for L in gains])


def paper_sgd(T, M, steps, run):
    """Return one run's gains. A trajectory is y(0) to y(T) from x(0) ~ N(0, I), and only its last error counts."""
    rng = np.random.default_rng([T, M, run])

    def batches():
        while True:  # fifty at a time, for speed
            yield from np.split(simulate_trials(SPRING, Q, R, 50 * M, T + 1, P0=np.eye(2), seed=rng)[1], 50)

    fresh = batches()
    return theory.sgd(SPRING, lambda _: next(fresh), START, batch=M, steps=steps, step=0.01).gains


def streaming(run):
    """Return the default learner's excess after every STRIDE samples of one stream."""
    rng, learner, gains = np.random.default_rng(run), AdaptiveFilter(SPRING, START), []
    for y in simulate(SPRING, Q, R, STREAM, x0=rng.normal(size=2), seed=rng).y.reshape(-1, STRIDE):
        learner.run(y)
        gains.append(learner.gain)
    return excess(gains)


def samples_needed(curve, target):
    """Return the samples from which a curve stays at or below the target, or None."""
    stays = np.maximum.accumulate(curve[::-1])[::-1] <= target
    return STRIDE * (int(stays.argmax()) + 1) if stays.any() else None


def draw(marks, curves, gains):
    """Draw the mean excess by T and by M, and the spread of the gain's error."""
    figure = Figure(figsize=(13, 4), layout="constrained")
    by_length, by_batch, progress = figure.subplots(1, 3)
    for axes, title, varied in ((by_length, "(a) By length, M = 20", 0), (by_batch, "(b) By batch size, T = 50", 1)):
        for key, curve in curves.items():
            if key[1 - varied] == MAIN[1 - varied]:
                (line,) = axes.semilogy(marks, curve, label=f"{'TM'[varied]} = {key[varied]}")
                axes.plot(marks[-1], PUBLISHED[key], "D", color=line.get_color(), markeredgecolor="black")
        axes.plot([], [], "D", color="white", markeredgecolor="black", label="published")
        axes.set(title=title, xlabel="step", ylabel=f"(J − J*) / J*, mean of {len(gains)} runs")
        axes.legend(loc="upper right", ncols=3, fontsize=9)
    boxes = np.unique(marks[:: max(1, len(marks) // 10)])
    distance = np.linalg.norm(gains[:, boxes] - BEST, axis=(2, 3))
    progress.boxplot(distance, tick_labels=boxes, showmeans=True, meanline=True, meanprops={"color": "C1", "ls": "-"},
                     medianprops={"visible": False})  # fmt: skip
    progress.set(title="(c) The gain, T = 50, M = 20", xlabel="step", ylabel="‖L − L*‖, mean in orange", yscale="log")
    progress.tick_params(axis="x", labelsize=8)
    return figure


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--runs", type=int, default=20, help="runs to average (default: 20)")
    parser.add_argument("--steps", type=int, default=2000, help="SGD steps in a run (default: 2000)")
    parser.add_argument("--output", default="paper.png", help="the picture (default: paper.png)")
    given = parser.parse_args()
    if min(given.runs, given.steps) < 1:
        parser.error("--runs and --steps must be 1 or more")
    runs, marks = range(given.runs), np.linspace(0, given.steps, POINTS + 1).astype(int)

    print(f"(J - J*) / J* after {given.steps:,} steps, mean of {given.runs} runs. J* = {LEAST:.6f}")
    print(f"{'T':>3} {'M':>3} {'here':>9} {'published':>10} {'ratio':>6}", flush=True)
    gains, curves = {}, {}
    with ProcessPoolExecutor() as pool:
        for (T, M), published in PUBLISHED.items():
            gains[T, M] = np.array(list(pool.map(partial(paper_sgd, T, M, given.steps), runs)))
            curves[T, M] = curve = np.mean([excess(path[marks]) for path in gains[T, M]], axis=0)
            print(f"{T:3} {M:3} {curve[-1]:9.2e} {published:10.2e} {curve[-1] / published:6.2f}", flush=True)
    draw(marks, curves, gains[MAIN]).savefig(given.output, dpi=100)
    print(f"Wrote {given.output}. Next is the streaming learner, which compiles at its first use.", flush=True)

    needed = samples_needed(np.mean([streaming(run) for run in runs], axis=0), PUBLISHED[MAIN])
    print(f"Samples to reach {PUBLISHED[MAIN]:.1e}")
    print(f"  the authors' SGD:              {2000 * np.prod(MAIN):,}")
    print(f"  streamkf's default learner:    {f'{needed:,}' if needed else f'over {STREAM:,}'}")


if __name__ == "__main__":
    main()
