"""No queue outgrows limits.queue_bytes, and what a socket loses is told."""

import asyncio
import json
import os
import re
import sys
from contextlib import closing

import numpy as np
import pytest
import zmq

from streamkf.service.settings.config import load_setup
from streamkf.service.sockets import outlet
from streamkf.service.sockets.queued_bytes import Meter
from tests.service.conftest import ANY_PORT, REQUESTS
from tests.service.launch import WAIT, receive, until
from tests.service.test_server import ONE

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="reads /proc")

RAW = f'{ANY_PORT}\nformat = "f32"'
FRAME = np.random.default_rng(0).normal(size=8192).astype("<f4").tobytes()  # its answer is about 1 MiB
SMALL = f"[limits]\nqueue_bytes = {2**24}\n"


def stalled(context, kind):
    sock = context.socket(kind)
    sock.rcvhwm, sock.rcvbuf = 1, 4096
    if kind == zmq.SUB:
        sock.subscribe(b"")
    return sock


def first_n(sock):
    """Return the number of the next batch's first estimate, without reading the rest."""
    while not (message := sock.recv_multipart())[0].startswith(b"estimate/"):
        pass
    return int(re.search(rb'"n":(\d+)', message[1])[1])


def test_a_stalled_subscriber_is_cut_off_at_the_default_limits_and_no_other(serve, context):
    service, stuck = serve(input=RAW, output=ANY_PORT), stalled(context, zmq.SUB)
    stuck.connect(service.output)
    reader, sender, before = service.reader(), service.sender(), service.memory()
    service.probe(sender, lambda: reader.poll(0) and stuck.poll(0))
    for k in range(450):
        sender.send(FRAME)
        assert first_n(reader) == 8192 * k
    assert service.memory() - before < 350
    assert service.memory() < 800
    assert service.metric("output_overflows_total") >= 1
    assert "fell behind by limits.queue_bytes" in service.err


def test_a_pub_that_connects_drops_its_stalled_subscribers_queue(serve, context):
    stuck = stalled(context, zmq.SUB)
    endpoint = f"tcp://127.0.0.1:{stuck.bind_to_random_port('tcp://127.0.0.1')}"
    service = serve(SMALL, input=RAW, output=f'connect = "{endpoint}"')
    sender, before = service.sender(), service.memory()
    service.probe(sender, lambda: stuck.poll(0))
    for _ in range(100):
        sender.send(FRAME)
    until(lambda: service.metric("samples_total") == 100 * 8192)
    assert service.memory() - before < 60
    assert service.metric("output_overflows_total") >= 1


def test_a_stalled_push_reader_holds_the_inputs_up_by_bytes_and_loses_nothing(serve, context):
    service, reader = serve(SMALL, input=RAW), stalled(context, zmq.PULL)
    reader.rcvbuf = 2**18
    reader.connect(service.output)
    sender = service.sender()
    until(lambda: service.metric("connections", socket="output"))
    for _ in range(60):
        sender.send(FRAME)
    until(lambda: service.metric("output_blocked") and service.metric("messages_total") > 8)
    assert service.metric("messages_total") < 35
    assert [first_n(reader) for _ in range(60)] == [8192 * k for k in range(60)]


def test_a_held_up_input_reads_only_so_many_bytes_ahead(serve, context):
    service, sender, sent = serve(SMALL), context.socket(zmq.PUSH), 0
    sender.sndhwm = 2
    sender.connect(service.inputs[0])
    while sent < 40 and sender.poll(500, zmq.POLLOUT):
        sender.send(ONE.ljust(2**22))
        sent += 1
    assert sent < 15
    assert [answer["n"] for answer in receive(service.reader(), sent)] == list(range(sent))


def test_a_client_that_reads_no_replies_is_cut_off(serve, context):
    service, stuck = serve(f"{REQUESTS}[limits]\nqueue_bytes = {2**20}", output=ANY_PORT), stalled(context, zmq.DEALER)
    service.sender().send_json([{"y": 1, "stream": f"{k:0200}"} for k in range(500)])
    until(lambda: service.metric("streams") == 500)
    stuck.connect(service.requests)
    for _ in range(150):
        stuck.send_json({"ask": "streams"})
    until(lambda: "requests: a reader fell behind by limits.queue_bytes" in service.err)
    assert len(service.ask("streams")["streams"]) == 500


@pytest.mark.parametrize("sizes", [(100,), (100, 30_000), (200_000, 50)])
def test_the_meter_finds_the_bytes_of_one_topic_among_others(sizes):
    """Only the messages of the first size are held, as for a subscriber to one of the streams."""
    meter, held, total = Meter(2**22), [], 0
    payloads = [bytes(size) for size in sizes]
    while total < 2**22 / len(sizes) ** 2:
        for payload in payloads:
            meter.to_mark -= len(payload)
            if meter.to_mark < 0 and (frame := meter.track(payload)) is not None and payload is payloads[0]:
                held.append(frame)
            frame = None
        total += sizes[0]
    until(lambda: meter.held() < 1.2 * total)
    assert meter.held() > 0.8 * total
    held.clear()
    until(lambda: meter.held() == 0)


def test_a_push_reader_that_leaves_is_logged_and_counted(serve):
    service = serve()
    reader = service.reader()
    service.sender().send(ONE)
    receive(reader, 1)
    assert "left" not in service.err
    reader.close()
    until(lambda: "output: a reader has left, and the messages that it had not yet read are lost" in service.err)
    assert service.metric("output_disconnects_total") >= 1


def test_a_stop_that_leaves_messages_behind_says_so_and_so_does_send(serve, start, tmp_path):
    """Nobody reads the output, so the service takes one message, and a pipe keeps `send` at work."""
    service, pipe = serve("[limits]\ninput_queue = 20"), tmp_path / "pipe"
    os.mkfifo(pipe)
    send = start("send", "--to", service.inputs[0], stdin=pipe)
    with open(pipe, "w") as rows:
        print(*[json.dumps({"y": [k]}) for k in range(100)], sep="\n", file=rows, flush=True)
        until(lambda: service.metric("output_blocked"))
        assert service.stop() == 0
        serve(input=f'bind = "{service.inputs[0]}"')
    assert re.search(r"input\[0\]: stopping while messages still come: \d+ that had arrived are lost", service.err)
    assert send.wait() == 1
    assert "broke, and any samples on their way were lost" in send.err


def test_a_stop_says_when_a_reader_has_not_taken_the_rest(serve, context):
    service, stuck = serve(input=RAW), stalled(context, zmq.PULL)
    stuck.connect(service.output)
    sender = service.sender()
    for _ in range(20):
        sender.send(FRAME)
    until(lambda: service.metric("messages_total") == 20)
    assert service.stop() == 0
    assert "a reader did not take its last messages" in service.err


def test_a_message_whose_reader_leaves_between_its_frames_goes_whole_to_the_next(config, context, monkeypatch):
    setup, leaving, real_send = load_setup(config()), context.socket(zmq.PULL), outlet.send

    def send(sock, frame, flags):
        real_send(sock, frame, flags)
        monkeypatch.undo()
        leaving.disconnect("inproc://leaving")
        sock.get(zmq.EVENTS)  # at which the sender hears of it

    async def publish():
        with closing(outlet.SocketOutlet(context, setup.config.output, setup)) as output:
            output.port.bulk = None
            output.port.socket.bind("inproc://leaving")
            leaving.connect("inproc://leaving")
            until(output.port.possible)
            output.emit(b"topic", b"payload")
            output.flush()
            assert output.kept() == 1
            staying.connect(output.port.endpoint)
            sending = asyncio.create_task(output.run())
            await asyncio.wait_for(output.room(), WAIT)
            sending.cancel()

    staying = context.socket(zmq.PULL)
    monkeypatch.setattr(outlet, "send", send)
    asyncio.run(publish())
    assert staying.recv_multipart() == [b"topic", b"payload"]
