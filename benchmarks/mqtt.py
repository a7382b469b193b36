"""The service between two topics of a real mosquitto, beside a bare Paho relay.

`python -m benchmarks.mqtt [MESSAGES]` takes that many messages to a round. The relay reads each number, and publishes
an answer of the same form, at the same QoS, and filters nothing.
"""

import os
import queue
import shutil
import socket
import statistics
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from itertools import count
from pathlib import Path

import msgspec
import psutil
from paho.mqtt import client as paho
from paho.mqtt.enums import CallbackAPIVersion

from benchmarks.service_rig import DT, Row, print_table, samples
from streamkf.service.clients.child_process import ServiceProcess

PROGRAM = shutil.which("mosquitto", path=f"{os.environ.get('PATH', '')}{os.pathsep}/usr/sbin")
ROUNDS = 8  # the service and the relay take turns
MESSAGES = 5_000  # in a round
WINDOW = 500  # messages that are on their way at once
CONFIG = """
[[input]]
socket = "mqtt"
connect = "{url}"
subscribe = ["service"]
[output]
socket = "mqtt"
connect = "{url}"
qos = {qos}
[[model]]
preset = "constant-velocity"
dt = {dt}
"""


def _connect(port: int) -> paho.Client:
    client = paho.Client(CallbackAPIVersion.VERSION2, protocol=paho.MQTTv5)
    client.connect("127.0.0.1", port)
    client.socket().setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
    return client


class Sensor:
    """Publishes readings, and hears the answers."""

    def __init__(self, port: int, qos: int) -> None:
        self.client, self._qos, self._answers = _connect(port), qos, queue.SimpleQueue()
        self.client.on_message = self.client.on_subscribe = lambda *_: self._answers.put(None)
        self.client.subscribe("streamkf/estimate/#", qos)
        self.client.loop_start()
        self._answers.get(timeout=30)

    def exchange(self, topic: str, payloads: list[str], window: int) -> float:
        """Return the seconds for each message, with at most `window` unanswered."""
        start = time.perf_counter()
        for k in range(len(payloads) + window):
            if k >= window:
                self._answers.get(timeout=30)
            if k < len(payloads):
                self.client.publish(topic, payloads[k], self._qos)
        return (time.perf_counter() - start) / len(payloads)


@contextmanager
def _broker(folder: Path) -> Iterator[int]:
    with socket.create_server(("127.0.0.1", 0)) as probe:
        port = probe.getsockname()[1]
    (config := folder / "broker.conf").write_text(
        f"set_tcp_nodelay true\nlistener {port} 127.0.0.1\nallow_anonymous true\n"
    )
    with subprocess.Popen([PROGRAM, "-c", config], stderr=subprocess.PIPE, text=True) as broker:
        try:
            next(line for line in broker.stderr if "running" in line)
            yield port
        finally:
            broker.kill()


@contextmanager
def _both(qos: int) -> Iterator[tuple[Sensor, dict[str, psutil.Process]]]:
    with ExitStack() as stack:
        folder = Path(stack.enter_context(tempfile.TemporaryDirectory()))
        port = stack.enter_context(_broker(folder))
        (config := folder / "streamkf.toml").write_text(CONFIG.format(url=f"mqtt://127.0.0.1:{port}", qos=qos, dt=DT))
        service = stack.enter_context(ServiceProcess(config)).process
        command = [sys.executable, "-m", "benchmarks.mqtt", "relay", str(port), str(qos)]
        relay = stack.enter_context(subprocess.Popen(command, cwd=Path(__file__).parents[1], stdout=subprocess.PIPE))
        stack.callback(relay.kill)
        relay.stdout.readline()
        stack.callback((sensor := Sensor(port, qos)).client.disconnect)
        yield sensor, {"service": psutil.Process(service.pid), "relay": psutil.Process(relay.pid)}


def measure(qos: int, messages: int) -> list[Row]:
    payloads = [repr(sample["y"][0]) for sample in samples(messages)]
    with _both(qos) as (sensor, processes):
        cpu, seconds, trips = dict.fromkeys(processes, 0.0), *({name: [] for name in processes} for _ in range(2))
        for _ in range(ROUNDS):
            for name, process in processes.items():
                before = sum(process.cpu_times()[:2])
                seconds[name].append(sensor.exchange(name, payloads, WINDOW))
                cpu[name] += (sum(process.cpu_times()[:2]) - before) / (ROUNDS * messages)
                trips[name] += [sensor.exchange(name, [payload], 1) for payload in payloads[: 1 + messages // 100]]
    figures = (
        ("CPU for each message", "{:.0f} µs", [1e6 * each for each in cpu.values()]),
        (
            "Messages through the broker and back",
            "{:,.0f} a second",
            [1 / statistics.median(s) for s in seconds.values()],
        ),
        ("Round trip, median", "{:.2f} ms", [1e3 * statistics.median(each) for each in trips.values()]),
    )
    return [
        (f"{what}, QoS {qos}", form.format(mine), f"{form.format(peer)}, a bare relay", f"{mine / peer:.2f}")
        for what, form, (mine, peer) in figures
    ]


def _relay(port: int, qos: int) -> None:
    client, numbers = _connect(port), count()

    def answer(client: paho.Client, data: None, message: paho.MQTTMessage) -> None:
        y = float(message.payload)
        estimate = {"stream": "relay", "n": next(numbers), "t": None, "x": [y, y], "innovation": [y], "status": "ok"}
        client.publish("streamkf/estimate/relay", msgspec.json.encode(estimate), qos)

    client.on_message, client.on_subscribe = answer, lambda *_: print("ready", flush=True)
    client.subscribe("relay", 1)
    client.loop_forever()


def main(messages: int = MESSAGES) -> None:
    if not PROGRAM:
        sys.exit("this benchmark needs mosquitto")
    print_table([row for qos in (1, 0) for row in measure(qos, messages)])


if __name__ == "__main__":
    if sys.argv[1:2] == ["relay"]:
        _relay(*map(int, sys.argv[2:]))
    else:
        main(*map(int, sys.argv[1:]))
