"""Accuracy against the oracle: streamkf on every case, and beside its peers on some.

python -m benchmarks.accuracy [--peer-seeds N]
"""

import argparse
from importlib.metadata import version

import numpy as np

from benchmarks import peers
from benchmarks.cases import GROUPS
from benchmarks.tables import figure, heading, row
from streamkf import AdaptiveFilter

SEEDS = 9
SGD_RATES = np.geomspace(1e-6, 1, 13).tolist()
CLEAR_LEAD = 1.02  # a smaller ratio between two figures is a tie

# The peers in Python take up to a millisecond a sample, so they get these cases only.
COMPARED = {
    "steady": ["authors' mass-spring", "level", "velocity", "Zhang 3 (Mehra)", "fast sensor"],
    "start": ["mass-spring", "velocity", "fast sensor"],
    "gaps": ["velocity, 30% lost"],
    "changes": ["velocity, R x100", "velocity, Q x100", "velocity, Q /100"],
    "outliers": ["mass-spring, 1% spikes"],
}
SAME_FACTS = {
    "untuned": peers.untuned,
    "plain SGD": peers.plain_sgd,
    "kalbee, Q and R": peers.kalbee_matching,
}
MORE_FACTS = {
    "kalbee, R": peers.kalbee_matching_r,
    "kalbee VB": peers.kalbee_variational,
    "IMM": peers.imm_bank,
    "offline ML": peers.maximum_likelihood,
}
PEERS = SAME_FACTS | MORE_FACTS


def ratios(case, estimator, runs, **settings):
    """Return an estimator's figure on each run. One that diverges scores infinity."""
    with np.errstate(all="ignore"):
        found = np.array([case.error_ratio(run, estimator(run, **settings)) for run in runs])
    return np.where(np.isnan(found), np.inf, found)


def peer_ratio(case, peer, runs):
    """Return a peer's median figure. The paper's SGD gets the best rate for the case, in hindsight."""
    choices = [{"rate": rate} for rate in SGD_RATES] if peer is peers.plain_sgd else [{}]
    return min(np.median(ratios(case, peer, runs, **settings)) for settings in choices)


def against_the_oracle(groups=GROUPS, seeds=SEEDS):
    text = (
        "Mean squared state error over that of the Kalman filter that is told everything; 1.00 is perfect.\n"
        f"Default settings, {seeds} seeds."
    )
    heading("Against the oracle", text, "Group", "Case", "Median", "Worst")
    for group, cases in groups.items():
        for name, case in cases.items():
            found = ratios(case, peers.streamkf, map(case.simulate, range(seeds)))
            row(group, name, f"{np.median(found):.3f}", f"{found.max():.3f}")


def against_the_limit(cases=GROUPS["steady"], seeds=SEEDS):
    text = (
        "The final gain's excess innovation variance, over the n m / N that is the least for a learner that\n"
        f"assumes nothing about the gain. Median of {seeds} seeds."
    )
    heading("Against the statistical limit", text, "Case", "Times the limit")
    for name, case in cases.items():
        found = []
        for seed in range(seeds):
            learner = AdaptiveFilter(case.model)
            learner.run(case.simulate(seed).y)
            found.append(case.efficiency(learner.gain))
        row(name, f"{np.median(found):.1f}")


def against_the_peers(compared=COMPARED, seeds=1):
    text = (
        "The same figure, with every filter on the same data. The peers are slow, so this covers some cases\n"
        f"and is {'one seed' if seeds == 1 else f'the median of {seeds} seeds'}; `--peer-seeds` sets how many.\n"
        f"**Bold** beats streamkf by over {CLEAR_LEAD - 1:.0%}. Peers marked \\* know more than streamkf does."
    )
    names = {name: name + "\\*" * (name in MORE_FACTS) for name in PEERS}
    heading("Beside the peers", text, "Case", "streamkf", *names.values())
    for group, chosen in compared.items():
        for name in chosen:
            case = GROUPS[group][name]
            runs = [case.simulate(seed) for seed in range(seeds)]
            ours, *theirs = (peer_ratio(case, peer, runs) for peer in (peers.streamkf, *PEERS.values()))
            cells = [f"**{figure(ratio)}**" if ratio * CLEAR_LEAD < ours else figure(ratio) for ratio in theirs]
            row(f"{group}: {name}", figure(ours), *cells)
    print()
    for name, peer in PEERS.items():
        print(f"- {names[name]}: {peer.__doc__}")
    print(
        f"\nPlain SGD has the best of {len(SGD_RATES)} rates up to {SGD_RATES[-1]:g} for each case, chosen afterwards."
    )
    print("Versions: " + ", ".join(f"{name} {version(name)}" for name in ("kalbee", "filterpy", "statsmodels")) + ".")


def main(peer_seeds: int = 1) -> None:
    """Print the tables as Markdown. This takes about 5 minutes on one core."""
    against_the_oracle()
    against_the_limit()
    against_the_peers(seeds=peer_seeds)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description="Measure accuracy against the oracle and beside the peers.")
    parser.add_argument("--peer-seeds", type=int, default=1, help="seeds for the peers' table, about 4 minutes each")
    main(parser.parse_args().peer_seeds)
