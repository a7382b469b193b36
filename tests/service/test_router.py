"""The acknowledged input, and `send` on it."""

import json
import os
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import zmq

from streamkf import AdaptiveFilter
from streamkf.service.state.store import read_filters
from tests.service.conftest import ANY_PORT, REQUESTS, STATE
from tests.service.launch import free_port, receive, until
from tests.service.test_server import ONE, assert_exact
from tests.streams.rig import CV, track

ROUTER = f'socket = "router"\n{ANY_PORT}'


def write_log(path, y):
    path.write_text("y\n" + "".join(f"{value!r}\n" for value in y[:, 0].tolist()))
    return path


@pytest.mark.parametrize("side", ["tcp", "ipc", "connect"])
def test_every_sample_counts_once_through_graceful_restarts(serve, start, tmp_path, side):
    """The rows come through a pipe, a quarter at each start, so every stop falls within the sending."""
    y, pipe = track(30_000).y, tmp_path / "pipe"
    endpoint = f"ipc://{tmp_path}/i" if side == "ipc" else f"tcp://127.0.0.1:{free_port()}"
    input = f'socket = "router"\n{"connect" if side == "connect" else "bind"} = "{endpoint}"'
    options = ("--bind", "--socket", "dealer") * (side == "connect")
    os.mkfifo(pipe)
    send = start("send", "--to", endpoint, "--stream", "s", *options, stdin=pipe)
    lines = [json.dumps({"y": row}) + "\n" for row in y.tolist()]
    with open(pipe, "w") as rows, ThreadPoolExecutor(1) as writer:
        for first in range(0, len(y), 7500):
            written = writer.submit(lambda part: (rows.writelines(part), rows.flush()), lines[first : first + 7500])
            service = serve(STATE, input=input, output=ANY_PORT)
            until(lambda service=service: service.metric("messages_total") > 500)
            if first + 7500 < len(y):
                assert service.stop() == 0
        written.result()
    assert (send.wait(), service.stop()) == (0, 0)
    unbroken = AdaptiveFilter(CV)
    unbroken.run(y)
    ((_, saved),) = read_filters(tmp_path / "state.db")
    assert saved.stats == unbroken.stats
    np.testing.assert_array_equal(saved.state, unbroken.state)
    assert "lost" not in send.err + service.err


def test_a_stop_with_a_full_window_loses_no_estimate(serve, start, tmp_path):
    y, input = track(3000).y, f'socket = "router"\nbind = "ipc://{tmp_path}/i"'
    first = serve(STATE, input=input)
    send = start("send", write_log(tmp_path / "s.csv", y), "--to", first.inputs[0])
    until(lambda: first.metric("output_blocked"))
    reader = first.reader()
    answers = receive(reader, 1)
    assert first.stop() == 0
    ((_, saved),) = read_filters(tmp_path / "state.db")
    answers += receive(reader, saved.stats.samples - 1)
    answers += receive(serve(STATE, input=input).reader(), len(y) - len(answers))
    assert send.wait() == 0
    assert_exact(answers, "s", y)


def test_a_crash_is_told_from_a_graceful_stop(serve, start, tmp_path):
    input = f'socket = "router"\nbind = "ipc://{tmp_path}/i"'
    first = serve(STATE, input=input, output=ANY_PORT)
    os.mkfifo(tmp_path / "pipe")
    send = start("send", "--to", first.inputs[0], stdin=tmp_path / "pipe")
    with open(tmp_path / "pipe", "w") as rows:
        print('{"y": [1]}', file=rows, flush=True)
        until(lambda: first.metric("samples_total"))
        first.kill()
        second = serve(STATE, input=input, output=ANY_PORT)
        print('{"y": [2]}', file=rows)
    assert send.wait() == 1
    assert "as after a crash" in send.err
    assert second.metric("samples_total") >= 1


def test_a_session_takes_each_number_once_and_in_order(serve):
    service = serve(input=ROUTER, output=ANY_PORT)

    def open_session():
        sock = service.sender()
        sock.send_multipart([b'["me"]', b"", b""])
        return sock, sock.recv_json()

    sock, opened = open_session()
    session = opened["session"]
    for name, number in [(session, 0), (session, 0), (session, 2), ("an old one", 1), (session, 1)]:
        sock.send_multipart([json.dumps(["me", name, number]).encode(), b"s", ONE])
    until(lambda: sock.recv_json()["taken"] == 2)
    sock.close()
    sock, again = open_session()
    assert (again["session"], again["taken"], service.metric("samples_total")) == (session, 2, 2)
    assert service.stop() == 0
    assert sock.recv_json() == {"session": session, "taken": 2, "refused": 0, "closed": True}


def test_send_learns_of_refusals(serve, start, tmp_path):
    service = serve(input=ROUTER, output=ANY_PORT)
    (tmp_path / "a.jsonl").write_text('{"y": [1, 2]}\n' * 100 + '{"y": [1]}\n' * 3)
    send = start("send", tmp_path / "a.jsonl", "--to", service.inputs[0])
    assert send.wait() == 2
    assert "refused 100 of 103 messages. The last: 'a': y must have 1 number, got 2" in send.err
    assert service.metric("samples_total") == 3


def test_send_stops_at_what_can_never_arrive(serve, start, tmp_path):
    service = serve(f"{REQUESTS}[limits]\nmessage_bytes = 500\nframe_bytes = 1000", input=ROUTER, output=ANY_PORT)
    log = write_log(tmp_path / "a.csv", track(200).y)
    for endpoint, words in [(service.inputs[0], "limits.frame_bytes = 1000"), (service.requests, "not an input")]:
        send = start("send", log, "--to", endpoint, "--batch", 200)
        assert send.wait() == 2
        assert words in send.err


@pytest.mark.parametrize("kind", [zmq.REQ, zmq.DEALER])
def test_a_plain_message_gets_a_reply(serve, context, kind):
    service, sock = serve(input=ROUTER), context.socket(kind)
    reader, replies = service.reader(), []
    sock.connect(service.inputs[0])
    for message in ([b"s", ONE], [ONE], [b"s", b'{"y": [1, 2]}'], [b"s", ONE, b""], [b"s"] * 20):
        sock.send_multipart(message)
        replies.append(sock.recv_json())
    assert replies[:2] == [{"ok": True}] * 2
    assert [(r["ok"], r["reason"]) for r in replies[2:]] == [(False, "shape"), *[(False, "malformed")] * 2]
    assert [answer["stream"] for answer in receive(reader, 2)] == ["s", "default"]


def test_replies_find_their_way_back_through_any_envelope(serve, context):
    service = serve(REQUESTS, input=ROUTER, output=ANY_PORT)
    sensor, asker, proxy = context.socket(zmq.REQ), context.socket(zmq.REQ), context.socket(zmq.DEALER)
    for sock, endpoint in ((sensor, service.inputs[0]), (asker, service.requests)):
        sock.req_correlate = sock.req_relaxed = True
        sock.connect(endpoint)
    for message in ([b"s", ONE], [ONE], [b"", ONE]):
        sensor.send_multipart(message)
        assert sensor.recv_json() == {"ok": True}
    proxy.connect(service.inputs[0])
    proxy.send_multipart([b"hop 1", b"hop 2", b"", b"far", ONE])
    assert proxy.recv_multipart() == [b"hop 1", b"hop 2", b"", b'{"ok":true}']
    asker.send_json({"ask": "streams"})
    assert asker.recv_json()["streams"] == ["default", "far", "s"]
