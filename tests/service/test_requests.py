"""Questions, forgetting and reloading, while the service runs."""

import json
import os
import signal

import numpy as np
import pytest
import zmq

from streamkf import AdaptiveFilter
from streamkf.service.state.store import read_rows
from tests.service.conftest import ANY_PORT, REQUESTS, STATE, TRACKER
from tests.service.launch import receive, until
from tests.service.test_server import ONE, assert_exact
from tests.streams.rig import CV, track


def feed(service, name, y):
    reader, sender = service.reader(), service.sender()
    with reader, sender:
        sender.send_multipart([name.encode(), json.dumps([{"y": row} for row in y.tolist()]).encode()])
        answers = receive(reader, len(y))
    until(lambda: not service.metric("connections", socket="output"))
    return answers


def test_a_stream_is_asked_about_in_memory_and_in_the_store(serve, context, tmp_path):
    y, filter = track(300).y, AdaptiveFilter(CV)
    filter.run(y)
    service = serve(REQUESTS + STATE)
    newest = feed(service, "é/1", y)[-1]
    state = service.ask("state", stream="é/1")
    assert {key: state[key] for key in newest} == newest
    for _ in range(2):
        with context.socket(zmq.REQ) as sock:
            sock.connect(service.requests)
            sock.send_json({"ask": "forecast", "stream": "é/1", "steps": 10})
            forecast = sock.recv_json()
        np.testing.assert_array_equal(forecast["mean"], filter.forecast(10).mean)
        np.testing.assert_array_equal(forecast["std"], filter.forecast(10).std)
        state = service.ask("state", stream="é/1")
        assert (state["n"], state["x"], state["verdict"]) == (299, newest["x"], filter.diagnose().verdict)
        assert service.ask("streams")["streams"] == ["é/1"]
        assert service.stop() == 0
        service = serve(REQUESTS + STATE)
    assert service.ask("forget", stream="é/1") == {"forgot": "é/1"}
    assert not list(read_rows(tmp_path / "state.db"))


def test_a_forecast_takes_inputs_while_the_output_is_blocked(serve):
    service = serve(REQUESTS, model="A = [[0.5]]\nH = [[1.0]]\nB = [[1.0]]")
    service.sender().send(b'{"y": 0, "u": 8}')
    until(lambda: service.metric("output_blocked"))
    assert service.ask("forecast", stream="default", steps=3, u=[0, 1, None])["mean"] == [[8], [4], [3]]


def test_bad_requests_are_refused_by_name(serve, context):
    limits = "[limits]\nmessage_bytes = 1000\nname_length = 10\nbatch_length = 50"
    service, sock = serve(REQUESTS + limits, output=ANY_PORT), context.socket(zmq.DEALER)
    service.sender().send_multipart([b"s", ONE])
    until(lambda: service.metric("streams"))
    sock.connect(service.requests)
    cases = [
        ([b""], "malformed", "`ask` can be"),
        ([b'{"ask": "\xff"}'], "malformed", "cannot be read"),
        ([b"s", ONE], "malformed", "one frame"),
        ([b" " * 1001], "message_bytes", "limits.message_bytes"),
        ([b"[" * 900], "nesting", "limits.nesting"),
        ({"ask": "status"}, "malformed", "status"),
        ({"ask": "state"}, "malformed", "`stream`"),
        ({"ask": "state", "stream": "t"}, "no_stream", "'t'"),
        ({"ask": "forget", "stream": "*"}, "no_stream", "'*'"),
        ({"ask": "state", "stream": "s" * 11}, "name_length", "limits.name_length"),
        ({"ask": "forecast", "stream": "s", "step": 5}, "malformed", "`step`"),
        ({"ask": "forecast", "stream": "s", "steps": 10**9}, "malformed", "10000"),
        ({"ask": "forecast", "stream": "s", "steps": 51}, "batch_length", "limits.batch_length"),
        ({"ask": "forecast", "stream": "s", "u": [1]}, "malformed", "no B"),
    ]
    for request, reason, words in cases:
        sock.send_multipart([json.dumps(request).encode()] if isinstance(request, dict) else request)
        reply = sock.recv_json()
        assert (reply["reason"], words in reply["error"]) == (reason, True), reply
    assert service.metric("requests_total", outcome="refused") == len(cases)
    assert (service.metric("streams"), service.ask("state", stream="s")["n"]) == (1, 0)


def test_a_forgotten_stream_starts_anew_whatever_the_checkpoints_are_doing(serve, tmp_path):
    service, y = serve(f"{REQUESTS}{STATE}interval = 0.001"), track(3).y
    reader, sender = service.reader(), service.sender()
    crowd = [{"y": 1, "stream": f"other{k}"} for k in range(300)]
    for _ in range(15):
        sender.send_json([{"y": row, "stream": "s"} for row in y.tolist()] + crowd)
        assert_exact(receive(reader, 303), "s", y)
        assert service.ask("forget", stream="s") == {"forgot": "s"}
    assert service.stop() == 0
    assert {row.name for row in read_rows(tmp_path / "state.db")} == {sample["stream"] for sample in crowd}


def test_the_command_prints_answers_and_joins_the_pages_of_a_list(serve, start):
    service = serve(f"{REQUESTS}[limits]\nmessage_bytes = 100", input=f'socket = "router"\n{ANY_PORT}', output=ANY_PORT)
    names, sender = [f"\x1b[2J{k:02}" for k in range(40)], service.sender()
    for name in names:
        sender.send_multipart([name.encode(), ONE])
        sender.recv()
    assert service.ask("streams")["more"]
    listing, forecast = (
        start("ask", service.requests, *a) for a in (["streams"], ["forecast", names[0], "--steps", 4])
    )
    assert listing.wait() == forecast.wait() == 0
    assert listing.out.strip().isprintable()
    assert json.loads(listing.out)["streams"] == names
    assert len(json.loads(forecast.out)["mean"]) == 4
    for arguments, words in [
        ((service.requests, "state", "none"), "no stream called 'none'"),
        ((service.requests, "state"), "needs a stream's name"),
        ((service.requests, "streams", "--forget"), "--forget goes with reload"),
        ((service.inputs[0], "streams"), "Is it an input?"),
    ]:
        wrong = start("ask", *arguments)
        assert (wrong.wait(), words in wrong.err) == (2, True)


def test_a_reload_brings_new_models_and_settings_and_keeps_what_was_learned(serve, config):
    y, own = track(400).y, f'streams = "a"\n{TRACKER}'
    service = serve(REQUESTS, model=own)
    answers = feed(service, "a", y[:200])
    config(REQUESTS, model=f'{own}\nforecast = 2\n[[model]]\nstreams = "b"\npreset = "random-walk"')
    os.kill(service.process.pid, signal.SIGUSR1)
    until(lambda: "reloaded: models 2" in service.err)
    answers += feed(service, "a", y[200:])
    assert_exact(answers, "a", y)
    assert ("forecast" in answers[199], "forecast" in answers[-1]) == (False, True)
    assert len(feed(service, "b", y[:1])[0]["x"]) == 1
    config(REQUESTS, model=own)
    assert service.ask("reload")["reloaded"]
    reader = service.reader()
    service.sender().send_multipart([b"b", ONE])
    assert receive(reader, 1, b"event/b/")[0]["reason"] == "no_model"


@pytest.mark.parametrize("place", ["memory", "store"])
def test_a_bad_reload_leaves_the_old_configuration_running(serve, config, place):
    y, more = (
        track(20).y,
        REQUESTS + STATE + ("interval = 1000" if place == "memory" else "interval = 0.01\nidle = 0.01"),
    )
    service = serve(more)
    answers = feed(service, "s", y[:10])
    until(lambda: service.metric("streams") == (place == "memory"))
    cases = [
        ({"model": "oops"}, "not valid TOML"),
        ({"model": f"{TRACKER}\ngain = [[50.0], [50.0]]"}, "gain"),
        ({"output": ANY_PORT}, "a change to [output] needs a restart"),
        ({"model": 'preset = "random-walk"\ndt = 0.1'}, "'s' learned with another `A`"),
    ]
    for parts, words in cases:
        config(more, **parts)
        reply = service.ask("reload")
        assert (reply["reason"], words in reply["error"]) == ("config", True), reply
    os.kill(service.process.pid, signal.SIGUSR1)
    until(lambda: service.metric("reloads_total", outcome="failed") == len(cases) + 1)
    assert "the old configuration goes on" in service.err
    assert_exact(answers + feed(service, "s", y[10:]), "s", y)
    assert service.ask("reload", forget=True)["forgotten"] == 1
    (anew,) = feed(service, "s", y[:1])
    assert (anew["n"], len(anew["x"]), service.stop()) == (0, 1, 0)
    assert serve(more, **parts).ask("state", stream="s")["x"] == anew["x"]


def test_a_silent_sensor_is_told_of_even_after_a_restart_and_so_is_its_return(serve):
    service = serve(REQUESTS + STATE, model=f"{TRACKER}\nsilence = 0.05")
    service.sender().send_multipart([b"s", ONE])
    for _ in range(2):
        reader = service.reader()
        assert receive(reader, 1, b"event/s/")[0]["kind"] == "silent"
        assert (service.metric("silent_streams"), service.ask("streams")["silent"]) == (1, ["s"])
        assert service.ask("state", stream="s")["silent"]
        service.sender().send_multipart([b"s", ONE])
        (back,) = receive(reader, 1, b"event/s/")
        assert (back["kind"], back["value"] > 0.05) == ("returned", True)
        assert "'s' has fallen silent" in service.err
        assert service.stop() == 0
        service.hang_up()
        service = serve(REQUESTS + STATE, model=f"{TRACKER}\nsilence = 0.05")
    until(lambda: service.metric("silent_streams"))
    service.ask("forget", stream="s")
    assert service.metric("silent_streams") == 0
