"""The demo's sensor, its subscriber and its screen."""

import tempfile
import time
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import zmq
from rich.console import Console
from rich.text import Text

from streamkf.cli._cart import DT, MOVE, NOISE, Cart
from streamkf.cli._warm_up import compile_loudly
from streamkf.errors import InputError
from streamkf.service.clients.child_process import ServiceProcess
from streamkf.service.clients.dialling import Route, dial
from streamkf.service.settings.endpoints import Socket
from streamkf.streams.messages import ENCODERS, Sample, decode_output

MOVES = 8
SPEED = 5  # times real time
BURST = 10  # samples
ANSWER_WAIT_MS = 10_000
BAR = 16  # characters for the sensor's own error

CONFIG = f"""
[[input]]
bind = "tcp://127.0.0.1:*"

[output]
socket = "push"
bind = "tcp://127.0.0.1:*"

[[model]]
preset = "constant-velocity"
dt = {DT}
"""
INTRODUCTION = f"""\
A cart rests and moves, and a sensor reports its position to about {NOISE:g} cm.
streamkf is told nothing about the noise. Beside it runs a Kalman filter with
the best single tuning, chosen afterwards against the truth. Their errors:
"""


def show(console: Console, seed: int, fast: bool) -> None:
    """Run the demo."""
    with console.status("getting ready"):
        compile_loudly(console.print)
        cart = Cart(seed, MOVES)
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
            _play(console, cart, sensor, subscriber, 0 if fast else BURST * DT / SPEED)


def _play(console: Console, cart: Cart, sensor: Socket, subscriber: Socket, pause: float) -> None:
    console.print(f"{'':<13}{'streamkf':<{BAR + 16}}tuned by hand", style="bold")
    ours = np.zeros(len(cart.y))
    for leg in cart.legs:
        for doing, start, stop in ("rests", leg.start, leg.stop - MOVE), ("moves", leg.stop - MOVE, leg.stop):
            for first in range(start, stop, BURST):
                burst = range(first, min(first + BURST, stop))
                for n in burst:
                    sensor.send_multipart([b"cart", ENCODERS["json"](Sample(float(cart.y[n]), t=n * DT))])
                ours[burst] = list(_positions(subscriber, len(burst)))
                time.sleep(pause)
            errors = (cart.error(each, slice(start, stop)) for each in (ours, cart.tuned))
            console.print(
                Text.assemble(f"{doing} {(stop - start) * DT:3.1f} s  ", *map(_bar, errors, ("green", "red")))
            )
    console.print(
        f"\nIn all, streamkf is off by {cart.error(ours):.2f} cm, the tuned filter by {cart.error(cart.tuned):.2f} cm, "
        f"and the\nsensor by {cart.error(cart.y):.2f} cm. Next, try your own log: streamkf filter --help"
    )


def _positions(subscriber: Socket, count: int) -> Iterator[float]:
    while count:
        if not subscriber.poll(ANSWER_WAIT_MS):
            raise InputError("the service stopped answering")
        topic, payload = subscriber.recv_multipart()
        if topic.startswith(b"estimate/"):
            count -= 1
            yield decode_output(payload)["x"][0]


def _bar(error: float, colour: str) -> Text:
    length = min(max(round(BAR * error / NOISE), 1), BAR + 6)
    return Text.assemble(f"{error:4.2f} cm ", ("#" * length, colour), " " * (BAR + 8 - length))
