"""`streamkf serve` as a child process, for the demo, the tests and the benchmarks."""

import os
import re
import subprocess
import sys
import threading
from pathlib import Path
from typing import Any, Self

from streamkf.errors import InputError

STOP_WAIT = 30  # seconds, after which a service that ignores SIGTERM is killed


class ServiceProcess:
    """Starts the service and waits until it is ready. Leaving a `with` block stops it.

    `inputs`, `output`, `requests` and `metrics` are from its ready line. `log` is its standard error, by line.
    """

    def __init__(self, config: str | os.PathLike[str], **popen: Any) -> None:
        command = [sys.executable, "-m", "streamkf", "serve", str(Path(config))]
        self.process = subprocess.Popen(command, stdin=subprocess.DEVNULL, stderr=subprocess.PIPE, text=True, **popen)
        self.log: list[str] = []
        self._ready = threading.Event()
        self._reader = threading.Thread(target=self._read, daemon=True)
        self._reader.start()
        try:
            self._ready.wait()
            line = next((line for line in self.log if line.startswith("ready: ")), None)
            if line is None:
                raise InputError(f"the service did not start: {''.join(self.log).strip()}")
        except BaseException:
            self.stop()
            raise
        places = re.findall(r"(input|output|requests|metrics) (\S+?)(?:, |$)", line)
        self.inputs: list[str] = [address for role, address in places if role == "input"]
        self.output: str = dict(places)["output"]
        self.requests: str | None = dict(places).get("requests")
        self.metrics: str | None = dict(places).get("metrics")

    def _read(self) -> None:
        assert self.process.stderr
        with self.process.stderr as lines:
            for line in lines:
                self.log.append(line)
                if line.startswith("ready: "):
                    self._ready.set()
        self._ready.set()

    def stop(self) -> int:
        """Send SIGTERM, and return the exit status."""
        self.process.terminate()
        try:
            self.process.wait(STOP_WAIT)
        except subprocess.TimeoutExpired:
            self.process.kill()
        self._reader.join()
        return self.process.wait()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.stop()
