"""How the service's cost and memory grow with the number of streams, and with time."""

from collections.abc import Iterator

from benchmarks.service_rig import Row, batches, print_table, samples, service, singles

STREAMS = 1, 10, 100, 1_000, 10_000
MESSAGES = 1_500_000  # enough for several checkpoints to fall among them
AGE = 512  # samples that each stream has had before it is measured
BATCH = 256
LONG_RUN = 10_000_000  # samples


def by_streams() -> Iterator[Row]:
    """Single JSON messages from streams that take turns, with a store and its checkpoints.

    The messages are shared out, so with many streams each is still young, and learning costs most then.
    """
    one = None
    for streams in STREAMS:
        with service(store=True) as client:
            empty = client.memory()
            client.exchange(batches(samples(AGE), AGE, streams), window=4)
            cost = client.cpu(singles(samples(MESSAGES // streams, first=AGE), streams)) * 1e6
            grown = client.memory() - empty
        one = one or cost
        what = f"CPU for each message, {streams:,} stream{'s' * (streams > 1)}"
        yield what, f"{cost:.1f} µs", f"{one:.1f} µs, one stream", f"{cost / one:.2f}"
    yield f"Memory for each of {streams:,} streams, (2, 1)", f"{grown / streams / 1024:.1f} KiB", "", ""


def over_time(streams: int = 100) -> Row:
    messages = batches(samples(LONG_RUN // streams), BATCH, streams)
    with service(store=True) as client:
        client.exchange(messages[: len(messages) // 10], window=20)
        early = client.memory() / 2**20
        client.exchange(messages[len(messages) // 10 :], window=20)
        late = client.memory() / 2**20
    what = f"Memory after {LONG_RUN // 10**6} million samples of {streams} streams"
    return what, f"{late:.1f} MiB", f"{early:.1f} MiB, after the first tenth", f"{late / early:.3f}"


def main() -> None:
    print_table([*by_streams(), over_time()])


if __name__ == "__main__":
    main()
