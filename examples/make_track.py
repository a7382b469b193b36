"""Write track.csv: a simulated vehicle, seen ten times a second by a sensor with 1 m of noise, dropouts and spikes.

python examples/make_track.py [OUT.csv]
"""

import sys
from pathlib import Path

import numpy as np

from streamkf import Model
from streamkf.simulation import simulate

ROWS = 2000
MODEL = Model.constant_velocity(dt=0.1, dims=2)


def main(path: Path) -> None:
    y = simulate(MODEL, np.diag([0, 0.01] * 2), np.eye(2), ROWS, seed=1, lost_rows=0.01, spikes=0.002).y
    rows = (f"{k * MODEL.dt:.1f},{east:.2f},{north:.2f}\n".replace("nan", "") for k, (east, north) in enumerate(y))
    path.write_text("t,x,y\n" + "".join(rows), newline="\n")


if __name__ == "__main__":
    main(Path(sys.argv[1]) if len(sys.argv) > 1 else Path(__file__).with_name("track.csv"))
