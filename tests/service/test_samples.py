"""What a sample may bring, and the ready models, through a running service."""

import json
import shutil
from pathlib import Path

import numpy as np
import openpyxl
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from streamkf import AdaptiveFilter, Model
from streamkf.offline.saved import load
from streamkf.streams.rules import ModelTable, Rule
from tests.offline.rig import filtered, numbers, write_log
from tests.service.conftest import ANY_PORT, REQUESTS, STATE, TRACKER
from tests.service.launch import receive, until
from tests.service.mosquitto import link
from tests.streams.rig import CV, field
from tests.test_ready_models import noise, trip

ROUTER = f'socket = "router"\n{ANY_PORT}'
T = np.cumsum(np.random.default_rng(0).uniform(0.05, 0.15, 200))
Y, WIDE = (40 * T + noise(200))[:, None], 1 + np.arange(200) % 3
REGRESSORS = np.column_stack([noise(200), np.ones(200)])
APART = np.where(np.arange(200)[:, None] % 2 == [0, 1], Y, np.nan)
# Each stream's keys, its model and settings in the library, and its samples.
CASES = {
    "accuracy": (TRACKER, CV, {}, {"y": Y, "t": T, "accuracy": WIDE}),
    "angle": (f"{TRACKER}\nwrap = [360]\ngate = false", CV, {"wrap": 360, "gate": False}, {"y": Y % 360, "t": T}),
    "count": (
        f'{TRACKER}\ncounter = true\ntiming = "grid"',
        CV,
        {"counter": True, "timing": "grid"},
        {"y": Y % 300, "t": T},
    ),
    "delay": (f"{TRACKER}\nmax_delay = 1", CV, {"max_delay": 1}, {"y": Y, "t": T[np.arange(200) ^ 1]}),
    "lasting": (f"{TRACKER}\ncorrelated = true", CV, {"correlated": True}, {"y": Y}),
    "pair": (f"{TRACKER}\nsensors = 2", CV.with_sensors(2), {}, {"y": APART, "t": np.repeat(T[::2], 2)}),
    "regression": ('preset = "regression"\ndims = 2', Model.regression(2), {}, {"y": Y, "H": REGRESSORS[:, None]}),
    "season": ('preset = "seasonal"\nperiod = 24\nharmonics = 2', Model.seasonal(24, 1, 2), {}, {"y": Y}),
    "tilt": ('preset = "tilt"\ndt = 0.1', Model.tilt(0.1), {}, {"y": Y, "u": 40 + noise(200), "t": T}),
}


def messages(columns, rows):
    return [{key: values[k].tolist() for key, values in columns.items()} for k in rows]


def test_singly_and_in_batches_through_a_restart_they_give_the_librarys_estimates(serve):
    tables = "\n[[model]]\n".join(f'streams = "{name}"\n{case[0]}' for name, case in CASES.items())
    found = {name: [] for name in CASES}
    for half in (range(101), range(101, 200)):
        service = serve(STATE, model=tables)
        sender, reader = service.sender(), service.reader()
        for name, (*_, columns) in CASES.items():
            for message in [*messages(columns, half[:40]), messages(columns, half[40:])]:
                sender.send_multipart([name.encode(), json.dumps(message).encode()])
            found[name] += receive(reader, len(half))
        assert service.stop() == 0
    for name, (_, model, settings, columns) in CASES.items():
        assert_array_equal(field(found[name], "x"), AdaptiveFilter(model, **settings).run(**columns).state, name)


def test_send_takes_accuracy_and_regressors_from_a_sheet_and_gps_answers_as_filter_does(serve, start, tmp_path):
    _, fixes = trip(89.99, 30, 1, 10, np.arange(200.0))
    fixes[:2] = np.nan
    columns = {"t": np.arange(200), "lat": fixes[:, 0], "lon": fixes[:, 1], "m": WIDE, "y": Y[:, 0], "h": noise(200)}
    write_log(tmp_path / "log.csv", **columns)
    book = openpyxl.Workbook()
    for row in [["y", "h"], *zip(range(200), range(200), strict=True)]:
        book.active.append(row)
    sheet = book.create_sheet("Fit")
    for row in [["y", "h"], *np.round([Y[:, 0], noise(200)], 6).T.tolist()]:
        sheet.append(row)
    book.save(tmp_path / "log.xlsx")
    tables = f'streams = "fit"\n{CASES["regression"][0]}\n[[model]]\npreset = "gps"\nerror_bars = true'
    service = serve(REQUESTS, input=ROUTER, model=tables)
    reader, reading = service.reader(), ["--columns", "lat,lon", "--accuracy", "m", "--time", "t"]
    table, _ = filtered("--model gps --error-bars", str(tmp_path / "log.csv"), *reading)
    for batch in (1, 64):
        sent = start(
            "send", tmp_path / "log.csv", "--to", service.inputs[0], "--stream", batch, "--batch", batch, *reading
        )
        assert sent.wait() == 0
        answers = receive(reader, 200)
        assert_array_equal(field(answers, "x"), numbers(table, "lat", "lon", "speed", "course"))
        assert_array_equal(field(answers, "std"), numbers(table, "lat_std", "lon_std", "speed_std", "course_std"))
        assert [answer.get("known") for answer in answers[1:3]] == [[False] * 4, None]
    assert_allclose(service.ask("forecast", stream="1")["mean"][0], fixes[-1], atol=0.5)
    fit = "--stream", "fit", "--sheet", "Fit", "--regressors", "h,intercept"
    assert start("send", tmp_path / "log.xlsx", "--to", service.inputs[0], *fit).wait() == 0
    expected = AdaptiveFilter(Model.regression(2)).run(Y.round(6), H=REGRESSORS.round(6)).state
    assert_array_equal(field(receive(reader, 200), "x"), expected)


def test_over_mqtt(serve, mosquitto):
    broker = mosquitto()
    inputs = (
        link(broker.url, "own/#", stream="{topic}"),
        link(broker.url, "named", columns=["fix.x"], accuracy=["fix.sd"], time="at"),
        link(broker.url, "fit", columns=["v"], regressors=["h", "intercept"]),
    )
    tables = f'streams = "*fit"\n{CASES["regression"][0]}\n[[model]]\n{TRACKER}'
    service, client = serve(input="\n[[input]]\n".join(inputs), model=tables), broker.client()
    reader, rated, fitted = (
        service.reader(),
        *(messages(CASES[key][3], range(30)) for key in ("accuracy", "regression")),
    )
    for topic, case, payloads in (
        ("own/x", "accuracy", [sample | {"H": 55} for sample in rated]),
        ("own/fit", "regression", fitted),
        ("named", "accuracy", [{"fix": {"x": s["y"][0], "sd": s["accuracy"]}, "at": s["t"]} for s in rated]),
        ("fit", "regression", [{"v": s["y"][0], "h": s["H"][0][0]} for s in fitted]),
    ):
        client.publish(topic, *map(json.dumps, payloads))
        _, model, _, columns = CASES[case]
        assert_array_equal(field(receive(reader, 30), "x"), AdaptiveFilter(model).run(**columns).state[:30], topic)


def test_a_late_channel_is_counted_and_its_advice_reaches_watch_and_inspect(serve, start, tmp_path):
    output = f"{ANY_PORT}\ngain_interval = 0.01"
    service = serve(STATE + REQUESTS, output=output, model='preset = "random-walk"\ndims = 2\nsilence = 0')
    assert service.metric("events_total", kind="late_channel") == 0
    watch, sender = start("watch", service.output), service.sender()
    service.probe(sender, lambda: "refused" in watch.err)
    rows = [[{"y": [y, None], "t": k}, {"y": [None, y], "t": k - 2.5}] for k, y in enumerate(noise(400).tolist())]
    sender.send_multipart([b"s", json.dumps([sample for pair in rows for sample in pair]).encode()])
    until(lambda: "are not used. They come late: set max_delay" in watch.err)
    assert "keeps coming" in watch.err
    assert json.loads(watch.out.splitlines()[-1])["known"] == [True, False]
    assert (service.metric("events_total", kind="late_channel"), service.stop()) == (1, 0)
    listed = start("inspect", tmp_path / "state.db")
    assert (listed.wait(), "no: dropped readings" in listed.out, "set max_delay" in listed.err) == (0, True, True)
    state = serve(STATE + REQUESTS, model='preset = "random-walk"\ndims = 2').ask("state", stream="s")
    assert (state["known"], state["usable"]) == ([True, False], False)


def test_a_store_of_the_first_release_follows_true_times(serve, tmp_path):
    shutil.copy(Path(__file__).with_name("stores") / "v1.sqlite", tmp_path / "state.db")
    service, t = serve(STATE), np.cumsum(np.random.default_rng(0).uniform(0.01, 0.06, 1500))
    service.sender().send_multipart(
        [b"cart", json.dumps(messages({"y": 30 * t + noise(1500) / 2, "t": t}, range(1500))).encode()]
    )
    answers = receive(service.reader(), 1500)
    assert answers[0]["n"] == 3000
    assert np.median(field(answers, "x")[1000:, 1]) == pytest.approx(30, rel=0.03)


def test_so_does_a_continuous_model_of_that_release():
    """The filter has seen x = 2 t, up to 59.9 s at 10 Hz."""
    saved = load(str(Path(__file__).parents[1] / "offline/released.skf")).filters["continuous"]
    filter = Rule(ModelTable(continuous=True, A=[[0, 1], [0, 0]], H=[[1, 0]], dt=0.1, timing="exact")).resume(saved)
    assert filter.step(None, t=60.23).state[0] == pytest.approx(120.46, abs=0.02)
