"""How the service's cost and memory grow with the number of streams, and with time."""

from collections.abc import Iterator

from benchmarks.service_rig import Row, batches, print_table, samples, service, singles

STREAMS = 10, 100, 1_000, 10_000
MESSAGES = 1_500_000  # enough for several checkpoints to fall among them
TURNS, SHARE = 15, 5  # the peer has as many turns, each this many times shorter
AGE = 512  # samples that each stream has had before it is measured
BATCH = 256
LONG_RUN = 10_000_000  # samples


def by_streams() -> Iterator[Row]:
    """Single JSON messages from streams that take turns, with a store and its checkpoints.

    The messages are shared out, so with many streams each is still young, and learning costs most then. A service with
    one stream takes short turns between, so that both meet the machine in the same moods. Checkpoints go on meanwhile,
    and count.
    """
    alone = singles(samples(MESSAGES // SHARE))
    for streams in STREAMS:
        messages = singles(samples(MESSAGES // streams, first=AGE), streams)
        with service(store=True) as client, service(store=True) as peer:
            empty = client.memory()
            client.exchange(batches(samples(AGE), AGE, streams), window=4)
            before = client.cpu_time(), peer.cpu_time()
            for turn in range(TURNS):
                for each, sent in ((client, messages), (peer, alone)):
                    each.exchange(sent[len(sent) * turn // TURNS : len(sent) * (turn + 1) // TURNS])
            cost = (client.cpu_time() - before[0]) / len(messages) * 1e6
            one, grown = (peer.cpu_time() - before[1]) / len(alone) * 1e6, client.memory() - empty
        what = f"CPU for each message, {streams:,} streams"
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
