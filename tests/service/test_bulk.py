"""Messages moved in bulk are those that pyzmq moves one by one."""

import asyncio
import random
from types import SimpleNamespace

import pytest
import zmq

from streamkf.service.settings.config import Input
from streamkf.service.sockets import bulk
from streamkf.service.sockets.bulk import MOST_FRAMES, ROOM, Bulk
from streamkf.service.sockets.ports import Port
from streamkf.streams.limits import Limits

SIZES = [0, 1, 20, 255, 256, ROOM // 2, ROOM - 80, ROOM - 71, ROOM, 65_535, 65_536, 300_000]


@pytest.fixture
def context():
    context = zmq.Context()
    yield context
    context.destroy(0)


def frames(rng, count):
    return [rng.randbytes(rng.choice(SIZES) if rng.random() < 0.03 else rng.randrange(40)) for _ in range(count)]


@pytest.mark.parametrize("available", [True, False])
def test_a_port_reads_every_message_whole_and_in_order(context, available, monkeypatch):
    monkeypatch.setattr(bulk, "AVAILABLE", bulk.AVAILABLE and available)
    rng = random.Random(0)
    messages = [frames(rng, rng.choice([1, 2, 2, 2, 3, MOST_FRAMES, MOST_FRAMES + 1, 40])) for _ in range(800)]
    messages += [[b""]] * 10_000

    async def read():
        setup = SimpleNamespace(config=SimpleNamespace(limits=Limits()), keys=None)
        port, received = Port(context, "input", "pull", Input(bind="tcp://127.0.0.1:*"), setup), []
        port.attach()
        with context.socket(zmq.PUSH) as sender:
            sender.sndhwm = 0
            sender.connect(port.endpoint)
            for message in messages:
                sender.send_multipart(message)
            while len(received) < len(messages):
                await asyncio.wait_for(port.wait(), 30)
                if port.ahead or port.read_ahead():
                    received.append(port.message())
        assert not port.possible()
        port.close()
        return received

    assert asyncio.run(read()) == [message[:MOST_FRAMES] for message in messages]


@pytest.mark.skipif(not bulk.AVAILABLE, reason="pyzmq does not show libzmq's functions here")
@pytest.mark.parametrize(("count", "queue"), [(1, 0), (15, 0), (16, 0), (70_000, 0), (50, 10)])
def test_writing_sends_what_the_queue_takes_and_says_how_much(context, count, queue):
    rng = random.Random(count)
    messages = [(*frames(rng, 2),) if k < 500 else (b"a", b"%d" % k) for k in range(count)]
    with context.socket(zmq.PUSH) as sender, context.socket(zmq.PULL) as reader:
        sender.sndhwm = reader.rcvhwm = queue
        assert Bulk(sender).write(messages) == 0  # there is no reader yet
        reader.bind("inproc://bulk")
        sender.connect("inproc://bulk")
        sent = Bulk(sender).write(messages)
        assert sent == (2 * queue or count)
        assert [(*reader.recv_multipart(zmq.DONTWAIT),) for _ in range(sent)] == messages[:sent]
        assert not reader.poll(0)


def test_a_port_with_keys_holds_no_message_that_the_removal_of_its_key_would_miss(context):
    async def read():
        keys = zmq.curve_keypair()
        setup = SimpleNamespace(config=SimpleNamespace(limits=Limits()), keys=keys)
        port = Port(context, "input", "pull", Input(bind="tcp://127.0.0.1:*"), setup)
        port.socket.bind("inproc://keyed")  # which needs no handshake, and queues at once
        with context.socket(zmq.PUSH) as sender:
            sender.connect("inproc://keyed")
            for _ in range(5):
                sender.send_multipart([b"s", b"{}"])
            first, ahead = port.message(), list(port.ahead)
        port.close()
        return first, ahead

    assert asyncio.run(read()) == ([b"s", b"{}"], [])
