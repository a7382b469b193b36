"""A model that the configuration names by `python`."""

import json
import sys

import pytest

from streamkf import AdaptiveFilter, InputError
from streamkf.service.settings.config import load_setup
from tests.nonlinear.rig import WRAP, drive, robot, sight, trip
from tests.service.conftest import REQUESTS, STATE
from tests.service.launch import receive
from tests.streams.rig import Rig

FRAGILE = robot(drive, lambda x, post: sight(x, post) if post[0] != 99 else 1 / 0)
TABLE = {"python": f"{__name__}:FRAGILE", "wrap": WRAP}
TRIP = trip(60)
SAMPLES = [{key: value.tolist() for key, value in TRIP.given(k).items()} for k in range(60)]
BAD = SAMPLES[30] | {"extra": [99, 0]}


@pytest.fixture(scope="module")
def expected():
    return AdaptiveFilter(robot(), wrap=WRAP).run(**TRIP.given()).state.tolist()


def test_a_robot_is_served_saved_and_taken_up_again(serve, start, tmp_path, expected):
    (tmp_path / "our_robot.py").write_text(f"from {__name__} import FRAGILE as model\n")
    found, model = [], f'python = "our_robot:model"\nwrap = [0, {WRAP[1]!r}]\nforecast = 2\nnoise = true'
    for part in SAMPLES[:30], [BAD, *SAMPLES[30:]]:
        service = serve(STATE + REQUESTS, model=model)
        sender, reader = service.sender(), service.reader()
        for sample in part:
            sender.send_json(sample)
        found += receive(reader, 30)
        assert service.ask("state", stream="default")["x"] == found[-1]["x"]
        assert service.metric("refused_total", reason="function") == (BAD in part)
        assert service.stop() == 0
    assert [estimate["x"] for estimate in found] == expected
    assert len(found[-1]["forecast"]["mean"]) == 2

    inspect = start("inspect", tmp_path / "state.db")
    assert inspect.wait() == 0
    assert "default" in inspect.out
    for export in [start("export-c", tmp_path / "state.db", *learn) for learn in ([], ["--learn"])]:
        assert (export.wait(), export.out) == (2, "")
        assert "not offered for a nonlinear model" in export.err


def test_new_streams_may_start_from_a_saved_filter(tmp_path):
    bench = AdaptiveFilter(robot(start=[0.1, 0, 0]), wrap=WRAP)
    bench.run(**TRIP.given())
    (path := tmp_path / "bench.skf").write_bytes(bench.to_bytes())
    rig = Rig(TABLE | {"start_from": str(path)})
    assert rig.take({"y": None})["x"] == [0, 0, 0]
    assert rig.table.live[b"s"].filter.noise().R.diagonal() == pytest.approx(bench.noise().R.diagonal(), rel=0.3)


def test_the_log_command_refuses_python_without_importing_it(start, config, tmp_path):
    (tmp_path / "log.csv").write_text("y\n1\n2\n3\n")
    command = start("filter", tmp_path / "log.csv", "--model", config(model='python = "no_such_module:model"'))
    assert command.wait() != 0
    assert "`python` is offered only by the service" in command.err


@pytest.mark.parametrize("format", ["json", "msgpack"])
def test_a_failure_costs_one_sample_of_a_batch_and_nothing_of_other_streams(format, expected):
    rig = Rig(TABLE | {"streams": "robot*", "error_bars": True}, {"preset": "random-walk"}, format=format)
    rig.table.readings = True
    batch = [sample | {"stream": "robot", "battery": "full"} for sample in (*SAMPLES[:30], BAD, *SAMPLES[30:])]
    rig.take([BAD | {"stream": "robot 2"}, *batch, {"stream": "level", "y": 1}], key=b"")
    estimates, level = rig.published("estimate/")
    assert [estimate["x"] for estimate in estimates] == expected
    assert level[0]["x"] == [1]
    assert [estimate["reading"] for estimate in estimates] == TRIP.y.tolist()
    assert [each["value"] for each in estimates] == [list(each) for each in map(sight, expected, TRIP.extra)]
    assert 0 < estimates[-1]["value_std"][0] < 0.3
    assert rig.report(b"robot")["usable"]
    refusals = [event for event in rig.published("event/") if event["kind"] == "refused"]
    assert [(event["stream"], event["reason"]) for event in refusals] == [
        ("robot 2", "function"),
        ("robot", "function"),
    ]
    assert "sample 30 of the batch: read(" in refusals[1]["message"]
    assert b"robot 2" not in rig.table.live


@pytest.mark.parametrize("extra", ["text", ["a"], {"a": [1]}, [[1]], True, [1, 2], 3])
@pytest.mark.parametrize("format", ["json", "msgpack"])
def test_a_linear_model_ignores_a_sensors_own_extra_and_no_message_names_a_model(format, extra):
    rig = Rig({"preset": "random-walk"}, format=format)
    assert rig.take({"y": 2, "extra": extra})["x"] == [2]
    assert rig.take({"y": 2, "extra": extra, "python": TABLE["python"]})["x"] == [2]


@pytest.mark.parametrize(
    ("keys", "words"),
    [
        ({"python": "os.system"}, "package.module:name"),
        ({"python": "no_such_module:model"}, "importing no_such_module raised ModuleNotFoundError"),
        ({"python": f"{__name__}:nothing"}, "does not exist"),
        ({"python": f"{__name__}:drive"}, "is a function"),
        ({"python": TABLE["python"], "dt": 1}, "`dt` does not apply to a model given by `python`"),
    ],
)
def test_a_bad_table_is_refused_by_name(config, monkeypatch, keys, words):
    monkeypatch.setattr("sys.path", list(sys.path))
    with pytest.raises(InputError, match=rf"model\[0\]: .*{words}"):
        load_setup(config(model="\n".join(f"{key} = {json.dumps(value)}" for key, value in keys.items())))
