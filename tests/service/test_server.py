"""The service as a process, over sockets on loopback."""

import json
import os
import re
import signal
import socket
import threading
from contextlib import suppress
from itertools import islice

import msgspec
import numpy as np
import pytest
import zmq

from streamkf import AdaptiveFilter
from streamkf.service.server import STALLED, Service
from streamkf.service.settings.config import load_setup
from streamkf.service.state.store import read_filters
from tests.service.conftest import ANY_PORT
from tests.service.launch import WAIT, receive, until
from tests.streams.rig import CV, field, track

ONE = b'{"y": 1}'


def singles(name, y):
    return [[name.encode(), json.dumps({"y": row}).encode()] for row in y.tolist()]


def send_behind(sock, messages):
    """Send from a thread, since a service that pushes back needs its output read meanwhile."""
    thread = threading.Thread(target=lambda: [sock.send_multipart(message) for message in messages], daemon=True)
    thread.start()
    return thread


def hand_over(sock):
    """Close a sender, and return once its messages are with the system."""
    monitor = sock.get_monitor_socket(zmq.EVENT_MONITOR_STOPPED, f"inproc://handing-{id(sock)}")
    sock.close(WAIT * 1000)
    with monitor:
        monitor.recv_multipart()


def assert_exact(answers, name, y):
    own = [answer for answer in answers if answer["stream"] == name]
    assert [answer["n"] for answer in own] == list(range(len(y)))
    np.testing.assert_array_equal(field(own, "x"), AdaptiveFilter(CV).run(y).state)


def test_twelve_interleaved_streams_give_exactly_the_librarys_estimates(serve):
    service = serve()
    tracks = {f"s{k}": track(1500, seed=k, lost_rows=0.02).y for k in range(12)}
    messages = [message for turn in zip(*map(singles, tracks, tracks.values()), strict=True) for message in turn]
    reader, sending = service.reader(), send_behind(service.sender(), messages)
    answers = receive(reader, len(messages))
    sending.join()
    for name, y in tracks.items():
        assert_exact(answers, name, y)
    assert service.metric("samples_total") == service.metric("messages_total") == len(messages)
    assert service.stop() == 0


def test_inputs_of_every_kind_feed_one_pub(serve, context):
    radio = context.socket(zmq.XPUB)
    port = radio.bind_to_random_port("tcp://127.0.0.1")
    inputs = f"""{ANY_PORT}\nformat = "msgpack"
        [[input]]\nsocket = "sub"\n{ANY_PORT}\nsubscribe = ["mine"]
        [[input]]\nsocket = "sub"\nconnect = "tcp://127.0.0.1:{port}"\nformat = "f32"\nstream = "radio"
    """
    service = serve(input=inputs, output=f'{ANY_PORT}\nformat = "msgpack"\ngain_interval = 0.05')
    reader, packed, published = service.reader(), service.sender(0), service.sender(1)
    service.probe(packed, lambda: reader.poll(0))
    y = track(100).y.astype("<f4")
    radio.recv()
    radio.send(y.tobytes())
    packed.send(msgspec.msgpack.encode([{"y": row, "stream": "packed"} for row in y.tolist()]))
    for message in singles("other", y) + singles("mine", y):
        published.send_multipart(message)
    answers = receive(reader, 300)
    for name in ("radio", "packed", "mine"):
        assert_exact(answers, name, y)
    published.send_multipart([b"mine", ONE])
    until(lambda: receive(reader, 1, b"gain/mine/")[0]["samples"] == 101)


def test_100000_malformed_messages_harm_no_good_one(serve):
    service, y, rng = serve(), track(1000).y, np.random.default_rng(0)
    kinds = [
        [b"s", b'{"y": [1'],
        [b"s", b'{"y": [1, 2]}'],
        [b"s", ONE, b"", b""],
        [b"\xff", ONE],
        [b"s", b"[[]]"],
        [b""],
    ]
    messages = []
    for good in singles("s", y):
        messages += [*islice(kinds * 15, 90), *([b"s", b"\0" + rng.bytes(20)] for _ in range(10)), good]
    reader, sending = service.reader(), send_behind(service.sender(), messages)
    assert_exact(receive(reader, len(y)), "s", y)
    sending.join()
    assert service.metric("refused_total") == 100_000
    assert service.metric("refused_total", reason="shape") == 15_000
    assert len(service.err.splitlines()) < 20


def test_push_holds_the_sender_up_and_loses_nothing(serve):
    service, y = serve("[limits]\ninput_queue = 5\noutput_queue = 5"), track(3000).y
    sender, (first, *rest) = service.sender(), singles("s", y)
    sender.send_multipart(first)
    until(lambda: service.metric("output_blocked"))
    for message in rest[:500]:
        sender.send_multipart(message)
    hand_over(sender)
    assert service.metric("messages_total") == 1
    reader = service.reader()
    answers, sending = receive(reader, 501), send_behind(service.sender(), rest[500:])
    assert_exact(answers + receive(reader, len(y) - 501), "s", y)
    sending.join()


def test_it_stops_when_nobody_reads(serve):
    service = serve()
    service.sender().send(ONE)
    until(lambda: service.metric("output_blocked"))
    assert service.stop() == 0
    assert re.search(r"nobody reads the output: stopping with at least \d+ messages", service.err)


def test_a_stuck_subscriber_holds_up_nobody_and_is_counted(serve, context):
    service = serve("[limits]\noutput_queue = 4", output=ANY_PORT)
    stuck = context.socket(zmq.SUB)
    stuck.rcvhwm, stuck.rcvbuf = 1, 1024
    stuck.subscribe(b"")
    stuck.connect(service.output)
    reader, sender = service.reader(), service.sender()
    service.probe(sender, lambda: reader.poll(0) and stuck.poll(0))
    batch = json.dumps([{"y": row} for row in track(2000).y.tolist()]).encode()
    for k in range(60):
        sender.send(batch)
        assert receive(reader, 2000)[0]["n"] == 2000 * k
    assert service.metric("output_overflows_total") >= 1
    assert "a subscriber fell behind" in service.err


def test_a_busy_input_does_not_starve_another(serve):
    service = serve("[limits]\ninput_queue = 50000", input=f"{ANY_PORT}\n[[input]]\n{ANY_PORT}")
    busy, quiet = service.sender(0), service.sender(1)
    for _ in range(20_000):  # these queue up, since nobody reads yet
        busy.send_multipart([b"busy", ONE])
    quiet.send_multipart([b"quiet", ONE])
    hand_over(quiet)
    assert "quiet" in [answer["stream"] for answer in receive(service.reader(), 2000)]


@pytest.mark.parametrize("side", ["bind", "connect"])
def test_an_input_still_works_after_oversized_frames(serve, context, side):
    limits = "[limits]\nmessage_bytes = 1000\nframe_bytes = 10000"
    if side == "connect":
        sender = context.socket(zmq.PUSH)
        service = serve(limits, input=f'connect = "tcp://127.0.0.1:{sender.bind_to_random_port("tcp://127.0.0.1")}"')
    else:
        service = serve(limits)
        sender = service.sender()
    reader = service.reader()
    for payload in (b" " * 5000, ONE, b" " * 50_000):
        sender.send(payload)
    assert "limits.message_bytes = 1000" in receive(reader, 1, b"event/")[0]["message"]
    assert receive(reader, 1)[0]["n"] == 0
    until(lambda: service.metric("disconnects_total"))
    if side == "connect":
        assert "limits.frame_bytes = 10000" in receive(reader, 1, b"event/")[0]["message"]
    sender.send(ONE)
    assert receive(reader, 1)[0]["n"] == 1


def test_metrics_and_health(serve):
    service = serve()
    reader, sender = service.reader(), service.sender()
    before = re.findall(r"^streamkf\S+", service.get("/metrics")[1], re.MULTILINE)
    for k in range(50):
        sender.send_multipart([b'secret"} 1\n%d' % k, b'{"y": null}'])
    receive(reader, 50)
    assert re.findall(r"^streamkf\S+", service.get("/metrics")[1], re.MULTILINE) == before
    assert service.metric("streams", verdict="learning") == service.metric("samples_total", status="missing") == 50
    assert (service.get("/health"), service.get("/else")[0]) == ((200, "ok\n"), 404)


async def test_a_stalled_loop_is_unwell(config):
    service = Service(load_setup(config()))
    assert service.problem() is None
    service.alive_at -= STALLED + 1
    assert "stalled" in service.problem()
    service.stop()
    assert await service.run()
    assert service.problem() is None


def test_a_taken_address_is_refused(serve, start, config, tmp_path):
    first = serve(output=f'socket = "push"\nbind = "ipc://{tmp_path}/o"')
    (tmp_path / "notes").write_text("mine")
    for endpoint, cause, status in [
        (first.inputs[0], "in use", 75),
        (first.output, "in use", 75),
        (f"ipc://{tmp_path}/notes", "a file", 2),
    ]:
        second = start("serve", config(input=f'bind = "{endpoint}"'))
        assert second.wait() == status
        assert re.search(f"input\\[0\\]: cannot bind.*{cause}", second.err)
        assert "ready" not in second.err
    assert (tmp_path / "notes").read_text() == "mine"
    reader = first.reader()
    first.sender().send(ONE)
    assert receive(reader, 1)[0]["n"] == 0


def test_a_dead_services_ipc_path_is_taken_over(serve, tmp_path):
    with socket.socket(socket.AF_UNIX) as dead:
        dead.bind(str(tmp_path / "i"))
    service = serve(input=f'bind = "ipc://{tmp_path}/i"')
    os.kill(service.process.pid, signal.SIGINT)
    assert service.wait() == 0


def test_an_output_that_connects_tries_again_after_a_failed_handshake(serve, context):
    stranger = context.socket(zmq.PULL)
    stranger.curve_publickey, stranger.curve_secretkey = zmq.curve_keypair()
    stranger.curve_server = True
    endpoint = f"tcp://127.0.0.1:{stranger.bind_to_random_port('tcp://127.0.0.1')}"
    service = serve(output=f'socket = "push"\nconnect = "{endpoint}"')
    until(lambda: "no handshake" in service.err)
    stranger.close()
    reader, sender = context.socket(zmq.PULL), service.sender()

    def bound():  # ZeroMQ frees the port in its own time
        with suppress(zmq.ZMQError):
            return reader.bind(endpoint)

    until(bound)
    until(lambda: sender.send(ONE) or reader.poll(100))
    assert receive(reader, 1)[0]["stream"] == "default"


def test_a_closed_terminal_saves_like_sigterm(serve, tmp_path):
    before = signal.signal(signal.SIGHUP, signal.SIG_DFL)  # a child inherits nohup
    try:
        service = serve('[state]\npath = "a.db"\ninterval = 1000')
    finally:
        signal.signal(signal.SIGHUP, before)
    reader = service.reader()
    service.sender().send(ONE)
    receive(reader, 1)
    os.kill(service.process.pid, signal.SIGHUP)
    assert service.wait() == 0
    assert [filter.stats.samples for _, filter in read_filters(tmp_path / "a.db")] == [1]
