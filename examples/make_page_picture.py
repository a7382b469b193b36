"""Draw docs/images/watch.png: `watch --web` on simulated sensors, in Chromium. It needs the extra `test`."""

import json
import shutil
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import zmq
from selenium import webdriver
from selenium.webdriver.common.by import By
from selenium.webdriver.support.wait import WebDriverWait

from streamkf import Model
from streamkf.service.clients.child_process import ServiceProcess
from streamkf.simulation import simulate

CONFIG = """
[[input]]
bind = "tcp://127.0.0.1:*"
[output]
bind = "tcp://127.0.0.1:*"
[[model]]
preset = "constant-velocity"
error_bars = true
silence = 0
"""
START = 1_790_000_000
JUDGED = "#streams .state:not([data-state=waiting])"


def sensors() -> dict[str, list[float | None]]:
    """Return a plant's readings. The tank has spikes and a gap, and the pump swings as its model does not expect."""
    model, rng = Model.constant_velocity(1.0), np.random.default_rng(0)
    names = [
        f"{place}/{what}" for place in ("boiler", "line 1", "line 2", "tank") for what in ("flow", "level", "temp")
    ]
    plant = {name: simulate(model, np.diag([0, 2e-5]), 0.25, 4000, seed=k).y[:, 0] for k, name in enumerate(names)}
    k = np.arange(4000)
    tank = 62 + 2.5 * np.sin(k / 70) + 1.5 * np.sin(k / 41) + rng.normal(0, 0.6, len(k))
    tank[[-420, -301, -88]] += 5, -4.5, 5.5
    tank[-215:-180] = np.nan
    plant |= {"tank/level": tank, "pump/pressure": 3 * np.sin(k * 1.3) + rng.normal(0, 0.1, len(k))}
    return {name: y.tolist() for name, y in plant.items()}


def photograph(address: str, streams: int, picture: Path) -> None:
    options = webdriver.ChromeOptions()
    options.binary_location = shutil.which("chromium")
    for argument in ("--headless", "--no-sandbox", "--window-size=1200,800", "--hide-scrollbars"):
        options.add_argument(argument)
    with webdriver.Chrome(options, webdriver.ChromeService(shutil.which("chromedriver"))) as browser:
        browser.get(f"{address}#stream=tank/level")
        WebDriverWait(browser, 60).until(lambda _: len(browser.find_elements(By.CSS_SELECTOR, JUDGED)) == streams)
        time.sleep(1)
        browser.save_screenshot(picture)


def main() -> None:
    with tempfile.TemporaryDirectory() as folder, zmq.Context() as context, context.socket(zmq.PUSH) as sender:
        (config := Path(folder, "streamkf.toml")).write_text(CONFIG)
        with ServiceProcess(config) as service:
            command = [sys.executable, "-m", "streamkf", "watch", service.output, "--web", "0", "--timeout", "60"]
            with subprocess.Popen(command, stderr=subprocess.PIPE, text=True) as watcher:
                address = watcher.stderr.readline().split()[-1]
                watcher.stderr.readline()
                time.sleep(0.5)
                sender.connect(service.inputs[0])
                for name, y in (plant := sensors()).items():
                    samples = [{"y": each, "t": START + k} for k, each in enumerate(y)]
                    sender.send_multipart([name.encode(), json.dumps(samples).encode()])
                photograph(address, len(plant), Path(__file__).parents[1] / "docs" / "images" / "watch.png")
                watcher.terminate()


if __name__ == "__main__":
    main()
