"""Write the fixture of a new format version: python -m tests.filter.saved_fixture"""

from pathlib import Path

import msgspec

from benchmarks.cases import CV3
from streamkf import AdaptiveFilter, Model
from streamkf.filtering.saved import VERSION
from tests.filter.rig import eventful

FOLDER = Path(__file__).with_name("saved")
ARRAYS = "gain", "filter_gain", "innovation_cov", "state", "predicted", "excess_cov", "held_input"

if __name__ == "__main__":
    model = Model(CV3.model.A, CV3.model.H, B=[0, 1e-3, 0, 0, 0, 0], dt=1.0, states=list("abcdef"))
    y, _, t = eventful(CV3)
    f = AdaptiveFilter(model, window=256, error_bars=True)
    f.run(y[:1590], [0.5] * 1590, t[:1590])
    assert f._memory.form.awake
    FOLDER.mkdir(exist_ok=True)
    with open(FOLDER / f"version_{VERSION}.bin", "xb") as file:  # a released fixture is never rewritten
        file.write(f.to_bytes())
    known = {name: getattr(f, name).tolist() for name in ARRAYS}
    known |= {"stats": f.stats, "states": model.states, "window": 256, "events": [e.kind for e in f.events()]}
    known |= {"y": y[1590:1650].tolist(), "t": t[1590:1650].tolist()}
    known["estimates"] = f.run(known["y"], t=known["t"]).state.tolist()
    (FOLDER / f"version_{VERSION}.json").write_bytes(msgspec.json.encode(known) + b"\n")
