"""River's WaterFlow series, which needs no download, through `streamkf send`, `serve` and `watch`.

Run it with: python examples/water_flow_service.py
"""

import json
import re
import subprocess
import sys
from collections import Counter
from pathlib import Path

from river.datasets import WaterFlow

STREAMKF = [sys.executable, "-m", "streamkf"]


def main() -> None:
    flow, config = WaterFlow(), Path(__file__).with_name("water_flow.toml")
    with subprocess.Popen([*STREAMKF, "serve", config], stderr=subprocess.PIPE, text=True) as service:
        try:
            for line in service.stderr:
                print(line, end="")
                if line.startswith("ready"):
                    break
            input, output = re.findall(r"tcp://[\d.:]+", line)
            # The output is PUSH, so the estimates wait for a reader that comes late.
            send = ["send", flow.path, "--to", input, "--time", "Time", "--columns", "2", "--stream", "flow"]
            with subprocess.Popen([*STREAMKF, *send]):
                watch = ["watch", output, "--count", str(flow.n_samples), "--timeout", "30"]
                lines = subprocess.check_output([*STREAMKF, *watch], text=True).splitlines()
        finally:
            service.terminate()

    print(*lines[-3:], sep="\n")
    print(f"{len(lines)} estimates:", dict(Counter(json.loads(line)["status"] for line in lines)))


if __name__ == "__main__":
    main()
