"""Draw the README's picture: a cart that rests and moves, followed by streamkf and by a filter tuned by hand.

python examples/overview.py [OUT.png]
"""

import io
import sys

import matplotlib
import numpy as np
from matplotlib.figure import Figure
from PIL import Image

from streamkf import AdaptiveFilter
from streamkf.cli._cart import DT, Cart

MOVES, SHOWN = 40, (4, 7)  # the errors in the legend are over all the moves
OURS, TUNED, TRUTH, SENSOR = "#1560bd", "#e08214", "#111111", "#b9bec6"


def draw():
    cart = Cart(seed=0, moves=MOVES)
    ours = AdaptiveFilter(cart.model).run(cart.y).state[:, 0]
    rows = slice(cart.legs[SHOWN[0]].start + 100, cart.legs[SHOWN[1]].start + 200)
    t = np.arange(len(ours))[rows] * DT
    figure = Figure(figsize=(9, 4.5), layout="constrained")
    top, bottom = figure.subplots(2, sharex=True, height_ratios=[2, 3])

    top.plot(t, cart.truth[rows], color=TRUTH, linewidth=1.4)
    top.set(title="A cart rests and moves", ylabel="position (cm)", xlim=(t[0], t[-1]))
    for name, positions, style in (
        ("sensor", cart.y, {"color": SENSOR, "marker": ".", "markersize": 4, "markeredgewidth": 0, "linestyle": ""}),
        ("best tuning by hand", cart.tuned, {"color": TUNED, "linewidth": 0.9}),
        ("streamkf", ours, {"color": OURS, "linewidth": 1.8}),
    ):
        bottom.plot(t, (positions - cart.truth)[rows], label=f"{name}: {cart.error(positions):.2f} cm", **style)
    bottom.set(title="Error", xlabel="time (s)", ylabel="cm")
    bottom.legend(loc="lower right", bbox_to_anchor=(1, 0.98), ncols=3, frameon=False, markerscale=2, borderpad=0)
    for ax in (top, bottom):
        span = {"transform": ax.get_xaxis_transform(), "color": "0.94", "zorder": 0}
        ax.fill_between(t, 0, 1, where=cart.moving[rows], **span)
        ax.spines[["top", "right"]].set_visible(False)
    return figure


def main(path="overview.png"):
    with matplotlib.rc_context({"font.size": 10.5, "axes.titlelocation": "left", "axes.titleweight": "bold"}):
        draw().savefig(picture := io.BytesIO(), dpi=170)
    # A palette makes the file a third of the size. Pillow comes with matplotlib.
    Image.open(picture).convert("RGB").quantize(128, Image.Quantize.MAXCOVERAGE).save(path, optimize=True)


if __name__ == "__main__":
    main(*sys.argv[1:])
