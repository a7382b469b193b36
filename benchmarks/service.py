"""The service's speed: CPU for each message, throughput in batches, latency, and the time to start."""

import statistics
import time
from collections.abc import Iterator

import numpy as np

from benchmarks.service_rig import Client, Message, Row, batches, print_table, relay, samples, service, singles

ROUNDS = 5  # the service and its peer take turns, and each gives its median
CPU_ROUNDS = 16  # CPU time comes in coarse ticks, and swings with how the threads interleave, so these are summed
MESSAGES = 40_000  # in a round
BATCH = 256
BATCHES = 400  # in a round
BEATS = 1_000  # round trips in a round, at 1 kHz
NEWCOMERS = 1_000
SHAPES = {1: "(2, 1)", 3: "(6, 3)"}  # (n, m), by the tracker's axes


def _rounds(messages: list[Message], rounds: int = ROUNDS) -> Iterator[list[Message]]:
    size = len(messages) // rounds
    return (messages[k * size : (k + 1) * size] for k in range(rounds))


def message_cost(dims: int) -> Row:
    parts = _rounds(singles(samples(CPU_ROUNDS * MESSAGES, dims)), CPU_ROUNDS)
    with service(dims) as ours, relay() as theirs:
        costs = [(ours.cpu(part), theirs.cpu(part)) for part in parts]
    mine, peer = np.mean(costs, axis=0) * 1e6
    what = f"CPU for each JSON message, {SHAPES[dims]}"
    return what, f"{mine:.1f} µs", f"{peer:.1f} µs, a bare relay", f"{mine / peer:.2f}"


def batch_cost(dims: int) -> Row:
    parts = _rounds(batches(samples(2 * CPU_ROUNDS * BATCHES * BATCH, dims), BATCH), CPU_ROUNDS)
    with service(dims) as ours, relay(batched=True) as theirs:
        costs = [(ours.cpu(part, window=20), theirs.cpu(part, window=20)) for part in parts]
    mine, peer = np.mean(costs, axis=0) * 1e6
    what = f"CPU for each JSON batch of {BATCH}, {SHAPES[dims]}"
    return what, f"{mine:.0f} µs", f"{peer:.0f} µs, a relay of batches", f"{mine / peer:.2f}"


def json_batches(dims: int) -> Row:
    with service(dims) as client:
        return _throughput(client, batches(samples(ROUNDS * BATCHES * BATCH, dims), BATCH), "JSON", dims)


def raw_batches(dims: int) -> Row:
    y = np.array([sample["y"] for sample in samples(ROUNDS * BATCHES * BATCH, dims)], "<f8")
    messages = [(b"s", frame.tobytes()) for frame in np.split(y, ROUNDS * BATCHES)]
    with service(dims, input="f64", output="msgpack") as client:
        return _throughput(client, messages, "f64 to MessagePack", dims)


def _throughput(client: Client, messages: list[Message], formats: str, dims: int) -> Row:
    rates = []
    for part in _rounds(messages):
        start = time.perf_counter()
        client.exchange(part, window=20)
        rates.append(len(part) * BATCH / (time.perf_counter() - start))
    rate = statistics.median(rates) / 1e6
    return f"Batches of {BATCH}, {formats}, {SHAPES[dims]}", f"{rate:.2f} million samples/s", "", ""


def _beat(client: Client, messages: list[Message]) -> list[float]:
    """Return round trips at 1 kHz, in ms."""
    start, trips = time.perf_counter(), []
    for k, message in enumerate(messages):
        time.sleep(max(start + k / 1000 - time.perf_counter(), 0))
        trips.append(client.round_trip(message) * 1e3)
    return trips


def relay_latency() -> Row:
    """What the machine and ZeroMQ cost by themselves."""
    with service() as ours, relay() as theirs:
        trips = [(_beat(ours, part), _beat(theirs, part)) for part in _rounds(singles(samples(ROUNDS * BEATS)))]
    median, tail = np.percentile(trips, [50, 99], axis=(0, 2))
    mine, peer = (f"{median[k]:.2f} ms ({tail[k]:.2f})" for k in range(2))
    what = "Round trip at 1 kHz, median (99th percentile), (2, 1)"
    return what, mine, f"{peer}, a bare relay", f"{median[0] / median[1]:.2f}"


def latency(dims: int) -> Row:
    messages = singles(samples(ROUNDS * BEATS, dims))
    with service(dims) as learning, service(dims, learn=False) as fixed:
        trips = [(_beat(learning, part), _beat(fixed, part)) for part in _rounds(messages)]
    mine, peer = np.percentile(trips, 99, axis=(0, 2))
    what = f"Round trip at 1 kHz, 99th percentile, {SHAPES[dims]}"
    return what, f"{mine:.2f} ms", f"{peer:.2f} ms, learning off", f"{mine / peer:.2f}"


def quiet_beside_newcomers() -> Row:
    """Each beat of the quiet stream follows 10 messages of the new ones, until each of those has sent 20."""
    quiet = [(b"quiet", payload) for _, payload in singles(samples(4000))]
    crowd = singles(samples(20), NEWCOMERS)
    with service() as client:
        alone, other, beside = _beat(client, quiet[:2000]), client.connect(), []
        for k, message in enumerate(quiet[2000:]):
            for newcomer in crowd[10 * k : 10 * k + 10]:
                other.send_multipart(newcomer)
            beside += _beat(client, [message])
            time.sleep(0.001)
    mine, peer = np.percentile(beside, 99), np.percentile(alone, 99)
    what = f"A quiet stream's round trip while {NEWCOMERS:,} start, 99th percentile (worst)"
    figures = f"{mine:.2f} ms ({max(beside):.1f})", f"{peer:.2f} ms ({max(alone):.1f}), alone"
    return what, *figures, f"{mine / peer:.2f}"


def start_up() -> Row:
    seconds = []
    for _ in range(3):
        start = time.perf_counter()
        with service(store=True):
            seconds.append(time.perf_counter() - start)
    return "`serve` is ready, kernels cached", f"{statistics.median(seconds):.2f} s", "", ""


def main() -> None:
    measures = message_cost, batch_cost, json_batches, raw_batches, latency
    rows = [measure(dims) for measure in measures for dims in SHAPES]
    print_table([*rows, relay_latency(), quiet_beside_newcomers(), start_up()])


if __name__ == "__main__":
    main()
