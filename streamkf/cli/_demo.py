"""The demo's sensor, its subscriber and its screen."""

import math
import tempfile
import time
from collections.abc import Iterator
from itertools import pairwise
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import zmq
from rich.console import Console
from rich.text import Text

from streamkf.cli._warm_up import compile_loudly
from streamkf.core.arrays import Array
from streamkf.errors import InputError
from streamkf.filter import AdaptiveFilter
from streamkf.model import Model
from streamkf.service.client import Route, dial
from streamkf.service.endpoints import Socket
from streamkf.service.process import ServiceProcess
from streamkf.simulation import reference_filter, simulate
from streamkf.streams.messages import ENCODERS, Sample, decode_output

DT = 0.1
ACCELERATION = 0.1  # the deviation of the cart's random pushes, in m/s²
SENSOR = 0.5, 5.0  # the deviation of the sensor's noise in metres, before and after it degrades
EDGES = 0, 100, 300, 1000, 2500, 5000, 8000  # of the rows in each half: the error moves fastest at first
HALF = EDGES[-1]
UNSCORED = 20  # samples in which a filter finds the cart, which the one that knows the noise is spared
HEAD_START = 500
ROW_SECONDS = 0.8
BURSTS = 20  # in each row
ANSWER_WAIT_MS = 10_000
BAR = 20  # characters for an error of 100 times the best, on a log scale

CONFIG = f"""
[[input]]
bind = "tcp://127.0.0.1:*"

[output]
socket = "push"
bind = "tcp://127.0.0.1:*"
gain_interval = 0.05

[[model]]
preset = "constant-velocity"
dt = {DT}
"""
INTRODUCTION = """\
A sensor reports a cart's position. streamkf is told how carts move, and nothing
about the noise. Below is its error in position and velocity, as a multiple of
the error of a Kalman filter that knows the noise, so 1.00 is the best possible.
"""


class Scores(NamedTuple):
    """Root mean square errors, over that of the filter that knows the noise."""

    learned: float
    untuned: float


class Track:
    """The simulated cart, and the estimates of the two filters to compare with."""

    def __init__(self, seed: int) -> None:
        model, push = Model.constant_velocity(DT), np.array([[DT * DT / 2], [DT]]) * ACCELERATION
        # The cart starts early, or the filter that knows the noise would also know exactly where it is.
        r_scale = np.repeat(np.square(SENSOR), [HEAD_START + HALF, HALF])
        run = simulate(model, push @ push.T, 1.0, len(r_scale), seed=seed, r_scale=r_scale)
        self.y, self._truth, self._best = (rows[HEAD_START:] for rows in (run.y, run.x, reference_filter(run).state))
        self._untuned = AdaptiveFilter(model, learn=False).run(self.y).state

    def score(self, rows: slice, estimates: Array) -> Scores:
        """Compare state by state, so that units drop out."""
        best, *others = (
            np.mean((state - self._truth[rows]) ** 2, axis=0)
            for state in (self._best[rows], estimates, self._untuned[rows])
        )
        return Scores(*(math.sqrt(np.mean(error / best)) for error in others))


def show(console: Console, seed: int, fast: bool) -> None:
    """Run the demo."""
    with console.status("getting ready"):
        compile_loudly(console.print)
        track = Track(seed)
    with tempfile.TemporaryDirectory() as folder, zmq.Context() as context:
        config = Path(folder, "demo.toml")
        config.write_text(CONFIG)
        with console.status("starting the service"):
            service = ServiceProcess(config)
        with (
            service,
            dial(context, Route(service.output), ["pull"], timeout=10) as subscriber,
            dial(context, Route(service.inputs[0]), ["push"], timeout=10) as sensor,
        ):
            console.print(INTRODUCTION)
            console.print(f"sensor > {service.inputs[0]} > serve > {service.output} > this screen", style="dim")
            _play(console, track, sensor, subscriber, 0 if fast else ROW_SECONDS / BURSTS)


def _play(console: Console, track: Track, sensor: Socket, subscriber: Socket, pause: float) -> None:
    console.print(f"{'samples':>14}  {'streamkf':<{BAR + 9}}untuned (Q = I, R = I)", style="bold")
    for start, sensor_noise in zip((0, HALF), SENSOR, strict=True):
        console.print(f"The sensor's noise {'jumps to' if start else 'is'} {sensor_noise:g} m.", style="cyan")
        for first, last in pairwise(start + edge for edge in EDGES):
            estimates = []
            for burst in np.array_split(np.arange(first, last), BURSTS):
                for n in burst.tolist():
                    sensor.send_multipart([b"cart", ENCODERS["json"](Sample(track.y[n].tolist(), t=n * DT))])
                for kind, message in _answers(subscriber, len(burst)):
                    if kind == b"estimate":
                        estimates.append(message["x"])
                    elif message.get("kind") == "noise_change":
                        console.print(f"streamkf reports a change of noise at sample {message['n']:,}.", style="yellow")
                time.sleep(pause)
            scored = max(first, UNSCORED)
            scores = track.score(slice(scored, last), np.array(estimates[scored - first :]))
            span = f"{scored:,}-{last:,}"
            console.print(Text.assemble(f"{span:>14}  ", _bar(scores.learned, "green"), _bar(scores.untuned, "red")))
    console.print(
        f"\nIn the end streamkf's error is {scores.learned:.2f} times the best possible, "
        f"and the untuned\nfilter's is {scores.untuned:.1f} times. Next, try your own log: streamkf filter --help"
    )


def _answers(subscriber: Socket, estimates: int) -> Iterator[tuple[bytes, Any]]:
    while estimates:
        if not subscriber.poll(ANSWER_WAIT_MS):
            raise InputError("the service stopped answering")
        topic, payload = subscriber.recv_multipart()
        kind = topic.partition(b"/")[0]
        estimates -= kind == b"estimate"
        yield kind, decode_output(payload)


def _bar(ratio: float, colour: str) -> Text:
    length = min(max(round(BAR * math.log10(ratio) / 2), 0) + 1, BAR)
    return Text.assemble(f"{ratio:6.2f} ", ("#" * length, colour), " " * (BAR + 2 - length))
