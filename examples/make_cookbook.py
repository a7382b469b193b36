"""Write the simulated logs of docs/cookbook.md.

python examples/make_cookbook.py [FOLDER]

With --pictures, also run the page's commands there, and put what they draw into docs/images/.
"""

import re
import shlex
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
from scipy.signal import lfilter

DOCS = Path(__file__).parents[1] / "docs"
MIDNIGHT = np.datetime64("2024-06-03T00:00:00")


def lasting(rng, size, memory):
    """Error of variance 1 that keeps this share of itself from one sample to the next."""
    return lfilter([np.sqrt(1 - memory**2)], [1, -memory], rng.normal(size=size), axis=0)


def ramped(values, hold, ramp):
    """Each value for `hold` samples, with `ramp` samples from one to the next."""
    steps = np.repeat(values, hold)
    return np.convolve(np.r_[[steps[0]] * (ramp - 1), steps], np.ones(ramp) / ramp, "valid")


def ride(rng):
    """A bicycle goes round a few streets, waits at a light, and passes under a bridge."""
    speed = ramped([4, 6, 6, 0, 5, 7, 7, 4, 6, 5], 60, 12)
    course = ramped([20, 20, 110, 110, 110, 200, 160, 290, 290, 250], 60, 15)
    east, north = np.cumsum(speed * [np.sin(np.radians(course)), np.cos(np.radians(course))], axis=1)
    accuracy = np.where(np.abs(np.arange(600) - 280) < 25, 9.0, 3.0)
    error = accuracy[:, None] * (0.6 * lasting(rng, (600, 2), 0.7) + 0.8 * rng.normal(size=(600, 2)))
    error[[95, 470]] += 90
    error[375:390] = np.nan
    lat, lon = 47.0 + north / 111_171, 8.0 + east / 76_056
    log = {"t": np.arange(600), "lat": lat + error[:, 0] / 111_171, "lon": lon + error[:, 1] / 76_056}
    return log | {"accuracy": accuracy}, {"lat": lat, "lon": lon, "speed": speed}


def imu(rng):
    """A rocking platform that vibrates. Its gyro reads 1.5 degrees a second too much."""
    t = np.arange(4000) / 100
    rate = 20 * np.cos(t) + 10 * np.sin(2.7 * t)
    roll = np.r_[0, np.cumsum(rate[:-1]) / 100]
    shaking = lfilter([1], [1, -1.94 * np.cos(0.25), 0.97**2], rng.normal(size=len(t)))
    log = {"t": t, "roll": roll + 6 * shaking / shaking.std(), "rate": rate + 1.5 + rng.normal(size=len(t))}
    return log, {"roll": roll, "roll_bias": 1.5 + 0 * t}


def scale(rng):
    """Things are put on a scale, and taken off."""
    grams = np.repeat([0.0, 42, 42, 57, 121, 121, 79, 0], 100)
    return {"t": np.arange(800) / 10, "grams": grams + 1.5 * rng.normal(size=800)}, {"grams": grams}


def router(rng):
    """A byte counter, read about every 10 seconds, that starts again twice."""
    t = np.cumsum(rng.uniform(8, 12, 700)).round(1)
    rate = 5000 + 3000 * np.sin(t / 500) + 4000 * ((t > 4000) & (t < 4800))
    sent = np.diff(t, prepend=0) * (rate + 400 * rng.normal(size=len(t)))
    total = np.concatenate([np.cumsum(part) for part in np.split(sent, [250, 520])])
    return {"t": t, "bytes": total.round()}, {"bytes_velocity": rate}


def room(rng):
    """A true but noisy thermometer, read every fifth minute, and a steady one that shows 1.2 degrees too much."""
    minutes = np.arange(720)
    celsius = 21 + 1.5 * np.sin(minutes / 110) + 0.3 * np.sin(minutes / 23)
    wall = np.where(minutes % 5, np.nan, celsius + 0.3 * rng.normal(size=720))
    log = {"time": MIDNIGHT + 60 * minutes, "wall": wall, "desk": celsius + 1.2 + 0.1 * rng.normal(size=720)}
    return log, {"wall": celsius, "desk_offset": 1.2 + 0 * celsius}


def power(rng):
    """A building's load, with a peak each morning and evening. The meter is out for most of a day."""
    days = np.arange(14 * 96) / 96
    cycle = sum(size * np.cos(2 * np.pi * k * (days - peak)) for k, size, peak in [(1, 8, 0.6), (2, 5, 0.33)])
    level = 40 + 0.4 * days + np.cumsum(0.1 * rng.normal(size=len(days)))
    kw = np.where(np.abs(days - 9.5) < 0.4, np.nan, level + cycle + 2 * rng.normal(size=len(days)))
    return {"time": MIDNIGHT + 900 * np.arange(len(days)), "kw": kw}, {"kw": level + cycle, "kw_cycle": cycle}


def heater(rng):
    """A heater warms a block, which a coarse thermometer follows late. The room gets warmer meanwhile."""
    t = 3 * np.arange(1200)
    percent = np.repeat(10 * rng.integers(11, size=20), 60)
    felt = np.r_[np.zeros(4), percent[:-4]]
    for seconds in 150, 24:
        felt = lfilter([0, 1 - np.exp(-3 / seconds)], [1, -np.exp(-3 / seconds)], felt)
    celsius = 21 + t / 1800 + 0.6 * felt
    reading = (4 * (celsius + 0.3 * rng.normal(size=len(t)))).round() / 4
    return {"t": t, "temp": reading, "heater": percent}, {"temp": celsius}


def write_logs(folder: Path) -> dict:
    """Write each log, and return the truth behind it by its name."""
    truths = {}
    for make in (ride, imu, scale, router, room, power, heater):
        log, truths[make.__name__] = make(np.random.default_rng(0))
        cells = [
            column.astype(str)
            if name == "time"
            else [f"{value:.10g}" for value in column.round(7 if make is ride else 2)]
            for name, column in log.items()
        ]
        rows = "".join(",".join(row).replace("nan", "") + "\n" for row in zip(*cells, strict=True))
        (folder / f"{make.__name__}.csv").write_text(",".join(log) + "\n" + rows, newline="\n")
    return truths


def commands() -> list[list[str]]:
    """Return the arguments of each command on the page."""
    page = (DOCS / "cookbook.md").read_text(encoding="utf-8")
    return [shlex.split(line) for line in re.findall(r"(?m)^streamkf (filter .*)", page)]


if __name__ == "__main__":
    folder = Path(next((word for word in sys.argv[1:] if word != "--pictures"), "."))
    folder.mkdir(parents=True, exist_ok=True)
    print("wrote", ", ".join(f"{name}.csv" for name in write_logs(folder)))
    for arguments in commands() if "--pictures" in sys.argv else ():
        subprocess.run([sys.executable, "-m", "streamkf", *arguments], cwd=folder, check=True)
        shutil.copy(folder / arguments[arguments.index("--plot") + 1], DOCS / "images")
