import json
import os
import re
import select
import signal
import time
from contextlib import closing

import numpy as np
import pytest
import zmq
from click.testing import CliRunner
from rich.console import Console

from streamkf import AdaptiveFilter
from streamkf.cli import _watching, main
from streamkf.cli._dashboard import Dashboard
from streamkf.cli._mosquitto import looks_like_mosquitto, mosquitto_rows
from streamkf.cli._sending import Pacer
from streamkf.reader import ReadOptions
from streamkf.reader.lines import Lines
from streamkf.streams.messages import ENCODERS
from tests.service.conftest import ANY_PORT
from tests.service.launch import until
from tests.streams.rig import CV, field, track


@pytest.fixture
def sink(context):
    sock = context.socket(zmq.PULL)
    sock.bind("tcp://127.0.0.1:*")
    return sock


def address(sock):
    return sock.get_string(zmq.LAST_ENDPOINT)


def heard(sock, count):
    return [(b"".join(m[:-1]).decode(), json.loads(m[-1])) for m in (sock.recv_multipart() for _ in range(count))]


@pytest.mark.parametrize(
    ("input", "output", "extra"),
    [
        ("pull", "pub", ()),
        ("sub", "push", ("--batch", 64)),
        ("pull", "push", ("--format", "msgpack")),
        ("router", "push", ("--batch", 7)),
    ],
)
def test_a_log_comes_out_as_one_estimate_for_each_row(serve, start, tmp_path, input, output, extra):
    y, t = track(2000, lost_rows=0.05).y, np.arange(2000) / 10 + np.repeat([0, 1], 1000)
    log = tmp_path / "cart.csv"
    log.write_text("note;Time;x\n" + "".join(f"a;{b!r};{c!r}\n" for b, c in np.c_[t, y].tolist()).replace(".", ","))
    format = f'format = "{"msgpack" if "msgpack" in extra else "json"}"'
    service = serve(
        input=f'socket = "{input}"\n{ANY_PORT}\n{format}', output=f'socket = "{output}"\n{ANY_PORT}\n{format}'
    )
    watch = start("watch", service.output, "--count", 2000)
    service.probe(service.sender(), lambda: "the service refused" in watch.err)
    send = start("send", log, "--to", service.inputs[0], "--columns", "x", "--time", "time", *extra)
    assert send.wait() == watch.wait() == 0
    answers = [json.loads(line) for line in watch.out.splitlines()]
    np.testing.assert_array_equal(field(answers, "x"), AdaptiveFilter(CV).run(y, t=t).state)
    assert {answer["stream"] for answer in answers} == {"cart"}
    assert "sent 2,000 samples" in send.err


def test_both_can_bind_for_a_service_that_connects(serve, start, tmp_path):
    (tmp_path / "a.csv").write_text("y\n1\n2\n")
    ends = f"ipc://{tmp_path}/i", f"ipc://{tmp_path}/o"
    watch = start("watch", ends[1], "--bind", "--socket", "pull", "--count", 2)
    send = start("send", tmp_path / "a.csv", "--to", ends[0], "--bind")
    serve(input=f'connect = "{ends[0]}"', output=f'socket = "push"\nconnect = "{ends[1]}"')
    assert send.wait() == watch.wait() == 0
    assert len(watch.out.splitlines()) == 2


@pytest.mark.parametrize("transport", ["tcp", "ipc"])
def test_send_loses_nothing_to_a_slow_service(start, context, tmp_path, transport):
    sink = context.socket(zmq.PULL)
    sink.rcvhwm = 2
    sink.bind("tcp://127.0.0.1:*" if transport == "tcp" else f"ipc://{tmp_path}/i")
    (tmp_path / "a.csv").write_text("y\n" + "".join(f"{k}\n" for k in range(3000)))
    send = start("send", tmp_path / "a.csv", "--to", address(sink))
    sink.poll()
    send.process.join(1)
    assert [sample["y"] for _, sample in heard(sink, 3000)] == [[k] for k in range(3000)]
    assert send.wait() == 0


@pytest.mark.parametrize(
    ("lines", "options", "stream"),
    [(["t,x\n0,1.5\n", "1,2.5\n"], ("--columns", "x", "--batch", 100), ""), (["a/b 1.5\n", "a/b 2.5\n"], (), "a/b")],
)
def test_a_live_pipe_is_sent_line_by_line(start, sink, tmp_path, lines, options, stream):
    os.mkfifo(tmp_path / "pipe")
    send = start("send", "--to", address(sink), *options, stdin=tmp_path / "pipe")
    with open(tmp_path / "pipe", "w") as pipe:
        for line, value in zip(lines, (1.5, 2.5), strict=True):
            print(line, end="", file=pipe, flush=True)
            assert heard(sink, 1) == [(stream, [{"y": [value]}] if "--batch" in options else {"y": [value]})]
    assert send.wait() == 0


def test_streams_and_inputs_come_from_columns(start, sink, tmp_path):
    (tmp_path / "a.csv").write_text("id,y,u\n007,1,5\nb,,6\n")
    start("send", tmp_path / "a.csv", "--to", address(sink), "--stream-column", "id", "--inputs", "u")
    assert heard(sink, 2) == [("007", {"y": [1], "u": [5]}), ("b", {"y": [None], "u": [6]})]


def test_the_pace_follows_the_stamps_and_survives_a_step_back():
    pacer = Pacer(speed=2, rate=None)
    stamps = 100, 101, 100.5, None, 103, 0, 1
    assert [pacer.due(t, now=7 + k) for k, t in enumerate(stamps)] == [7, 7.5, 7.5, 7.5, 8.5, 8.5, 9]
    pacer = Pacer(speed=1, rate=4)
    assert [pacer.due(None, now=1) for _ in range(3)] == [1, 1.25, 1.5]


def test_send_keeps_to_the_pace(sink, tmp_path):
    (tmp_path / "a.csv").write_text("t,y\n0,1\n3,2\n")
    began = time.monotonic()
    CliRunner().invoke(main, ["send", str(tmp_path / "a.csv"), "--to", address(sink), "--time", "t", "--speed", "10"])
    assert time.monotonic() - began >= 0.3
    assert heard(sink, 2)[1] == ("a", {"y": [2], "t": 3})


@pytest.mark.parametrize(
    ("extra", "words"),
    [
        (("--timeout", "0.1"), "nothing answered"),
        (("--pace",), "needs --time"),
        (("--columns", "z"), "no column 'z'"),
        (("--key", "a"), "go together"),
        (("--to", "5555"), "tcp://HOST:PORT"),
    ],
)
def test_send_names_what_is_wrong(tmp_path, extra, words):
    (tmp_path / "a.csv").write_text("y\n1\n")
    result = CliRunner().invoke(main, ["send", str(tmp_path / "a.csv"), "--to", f"ipc://{tmp_path}/none", *extra])
    assert result.exit_code == 2
    assert words in result.stderr


def mosquitto(tmp_path, text, **options):
    (tmp_path / "lines").write_text(text)
    notes = []
    with closing(Lines(tmp_path / "lines")) as lines:
        blocks = mosquitto_rows(lines, ReadOptions(**options), None, notes.append)
        return [(name, json.loads(ENCODERS["json"](s))) for block in blocks for name, s in block], notes


def test_mosquitto_payloads(tmp_path):
    text = """a/t 21.5\nliving room/t 2 -3e2\na/xy 1.5, 2\na/xy [1, null]\na/status online\na/x (null)
a/s {"y": [1], "u": [2], "t": 3.5, "seq": 4}\na/z {"battery": 9}\n"""
    rows, notes = mosquitto(tmp_path, text)
    assert rows == [
        ("a/t", {"y": [21.5]}),
        ("living room/t 2", {"y": [-300]}),
        ("a/xy", {"y": [1.5, 2]}),
        ("a/xy", {"y": [1, None]}),
        ("a/s", {"y": [1], "u": [2], "t": 3.5, "seq": 4}),
    ]
    assert "line 5" in notes[1]
    assert notes[-1] == "3 of 8 lines were skipped"


def test_mosquitto_json_over_several_lines(tmp_path):
    pretty = json.dumps({"note": "} [", "y": [1.5, 2], "more": {"a": []}}, indent=2)
    text = f'a/1 {pretty}\na/cut {{\n  "y": 7,\na/2 {{\n"y": 3\n}}\n  "y": 4\na/3 [\n5\n]\na/4 {{'
    rows, notes = mosquitto(tmp_path, text)
    assert rows == [("a/1", {"y": [1.5, 2]}), ("a/2", {"y": [3]}), ("a/3", {"y": [5]})]
    assert notes[-1] == "3 of 6 lines were skipped"


@pytest.mark.parametrize("status", ["uptime 120", "offline since 1700000000", "error [5]", "200 5", "true", "none"])
def test_a_status_message_makes_no_stream(tmp_path, status):
    rows, notes = mosquitto(tmp_path, f"a/status {status}\na/living room/t 1\na/living room/t none\na/big room\t2\n")
    assert rows == [("a/living room/t", {"y": [1]}), ("a/living room/t", {"y": [None]}), ("a/big room", {"y": [2]})]
    assert "line 1" in notes[1]


def test_each_topic_has_its_own_way_of_writing_times(tmp_path):
    text = 'a {"v": 1, "at": 1704067210000}\nb {"v": 2, "at": 1704067210}\nc {"v": 3, "at": "2024-01-01T00:00:10Z"}\n'
    assert [sample["t"] for _, sample in mosquitto(tmp_path, text, columns=("v",), time=("at",))[0]] == [1704067210] * 3


def test_mosquitto_json_by_keys(tmp_path):
    text = 'tele/a {"Time": "2024-01-01T00:00:10Z", "DHT": {"Temp": 20.5, "Hum": "40"}}\ntele/a {"DHT": {"Hum": -99}}\n'
    rows, _ = mosquitto(tmp_path, text, columns=("dht.temp", "DHT.Hum"), time=("Time",), missing=("-99",))
    assert rows == [("tele/a", {"y": [20.5, 40], "t": 1704067210}), ("tele/a", {"y": [None, None]})]


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("a/b 1\n", True),
        ("temp 21.5\n", True),
        ('$SYS/up 4 seconds\nplug {"y": 1}\n', True),
        ('a/b {\n  "y": 1,\n  "t": 2\n}\n', True),
        ("Run 3\nx\n1\n2\n", False),
        ("m/s deg\n1 2\n", False),
        ("2024-01-01T00:00:00 1\n", False),
        ("12/03/2024 1\n", False),
        ('{"y": 1}\n', False),
    ],
)
def test_mosquitto_lines_are_told_from_tables(tmp_path, text, expected):
    (tmp_path / "lines").write_text(text)
    with closing(Lines(tmp_path / "lines")) as lines:
        assert looks_like_mosquitto(lines, ReadOptions()) == expected
        assert lines.read() == text.splitlines()


def test_watch_picks_streams_and_reports_losses(start, context):
    source = context.socket(zmq.PUSH)
    source.bind("tcp://127.0.0.1:*")
    watch = start("watch", address(source), "--stream", "s1", "--show", "estimate", "--show", "gain", "--count", 3)
    messages = [("estimate/s1/", 0), ("estimate/s10/", 0), ("estimate/s1/a/", 0), ("gain/s1/", 0), ("estimate/s1/", 4)]
    source.sndtimeo = 30_000
    source.send_multipart([b"estimate/s1/", b"{junk"])
    for topic, n in messages:
        source.send_multipart([topic.encode(), json.dumps({"stream": "s1", "topic": topic, "n": n}).encode()])
    assert watch.wait() == 0
    assert [(m["topic"], m["n"]) for m in map(json.loads, watch.out.splitlines())] == [messages[k] for k in (0, 3, 4)]
    assert "lost 3 estimates of s1" in watch.err


def test_watch_ends_on_silence_and_on_sigterm(serve, start):
    service = serve(output=ANY_PORT)
    endless = start("watch", service.output)
    until(lambda: "watching" in endless.err)
    assert endless.stop() == 0
    for seconds in (0.25, 2, 16):  # the handshake has the same time, and a slow machine may need more
        patient = start("watch", service.output, "--timeout", seconds)
        if patient.wait() == 0 or "watching" in patient.err:
            break
    assert (patient.wait(), patient.out) == (0, "")


def test_the_table_shows_names_as_text(capsys):
    name = "[red]a\x1b[2J:cat:"
    burst = [
        *(("estimate", {"stream": name, "n": n, "x": [1.25, -3], "status": "outlier"}) for n in (0, 3)),
        ("gain", {"stream": name, "verdict": "converged", "nis": 1.01}),
        ("event", {"stream": name, "message": "the noise changed"}),
    ]
    Dashboard("here", Console(width=100)).follow([burst], count=2)
    screen = capsys.readouterr().out
    assert "\x1b" not in screen
    for words in (r"[red]a\x1b[2J:cat:", "2 lost", "[1.25, -3]", "outlier", "converged", "1.01", "the noise changed"):
        assert words in screen


def test_lines_that_are_messages_keep_their_meaning(start, sink, tmp_path):
    samples = [{"y": [1.5, None], "u": [2.0], "t": 0.5, "seq": 7}, {"y": None, "seq": 8}]
    log = tmp_path / "log.jsonl"
    log.write_text(f'{json.dumps(samples[0] | {"stream": "a"})}\n\n{json.dumps(samples[1])}\n{{"y": "high"}}\n')
    send = start("send", log, "--to", address(sink))
    assert heard(sink, 2) == [("a", samples[0]), ("log", samples[1])]
    assert send.wait() == 2
    assert "line 4" in send.err


def test_watching_an_input_is_told_from_a_service_that_is_away(start, sink, tmp_path):
    wrong, away = start("watch", address(sink)), start("watch", f"ipc://{tmp_path}/none")
    until(lambda: "`watch` its output" in wrong.err)
    until(lambda: "waiting for the service" in away.err)
    assert "`watch` its output" not in away.err


def test_a_paced_file_shows_its_progress(start, sink, tmp_path):
    """The second row is due in an hour, so the bar has to show during the wait."""
    (tmp_path / "a.csv").write_text("t,y\n0,1\n3600,2\n")
    screen, terminal = os.openpty()
    options = {"terminal": os.ttyname(terminal), "env": {"TERM": "xterm"}}
    start("send", tmp_path / "a.csv", "--to", address(sink), "--time", "t", "--pace", **options)
    shown = bytearray()

    def drawn():
        if select.select([screen], [], [], 0)[0]:
            shown.extend(os.read(screen, 4096))
        return re.search(rb"[45]\d%.*1 rows?", shown)

    until(drawn)
    assert heard(sink, 1) == [("a", {"y": [1], "t": 0})]
    os.close(screen)
    os.close(terminal)


def test_watch_reads_only_so_many_bytes_ahead(context, monkeypatch):
    monkeypatch.setattr(_watching, "READ_AHEAD", 100_000)
    source, sub = context.socket(zmq.XPUB), context.socket(zmq.SUB)
    source.bind("inproc://estimates")
    sub.subscribe(b"")
    sub.connect("inproc://estimates")
    source.recv()
    for n in range(100):
        source.send_multipart([b"estimate/s/", json.dumps([{"n": n}] * 1000).encode()])
    bursts = _watching.listen(sub, (), patience=0)
    first = next(bursts)
    assert sub.poll(0)
    assert [message["n"] for burst in (first, *bursts) for _, message in burst] == np.repeat(range(100), 1000).tolist()


def test_one_ctrl_c_ends_a_send_that_waits_to_finish(start, context, tmp_path):
    stuck = context.socket(zmq.PULL)
    stuck.rcvhwm = 1
    stuck.bind(f"ipc://{tmp_path}/i")
    (tmp_path / "a.csv").write_text("y\n" + "1\n" * 100_000)
    send = start("send", tmp_path / "a.csv", "--to", address(stuck), "--batch", 200)
    until(lambda: "takes no more for now" in send.err)
    os.kill(send.process.pid, signal.SIGINT)
    assert send.wait() == 1
