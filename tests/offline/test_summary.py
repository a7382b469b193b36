import re
from collections import Counter
from pathlib import Path

import numpy as np
import pytest

from tests.offline.rig import TIMES, TRACK, figures, filtered, numbers, streamkf, suggested, write_log

ROOT = Path(__file__).parents[2]


MISFIT, WALK = "model does not fit", "--model random-walk"


@pytest.mark.parametrize(
    ("diagnosis", "given", "lead", "then"),
    [
        (("converged",), WALK, "You can trust", f"{WALK} --plot track.png"),
        (("converged", True, "correlated error"), f"--no-correlated {WALK}", "You can trust", f"{WALK} --correlated"),
        (
            ("learning", True, "too few samples"),
            f"{WALK} --plot a.svg",
            "You can use",
            f"{WALK} --plot a.svg --error-bars",
        ),
        (("learning", False, "too few samples"), WALK, "Take the", f"{WALK} --smooth"),
        (("learning", False, "no readings"), WALK, "Check the end", f"{WALK} --plot track.png"),
        ((MISFIT, False, "dropped readings"), WALK, "Do not rely", f"{WALK} --no-gate"),
        ((MISFIT, False, "missing dynamics"), "--model=random-walk", "You can use", "--model constant-velocity"),
        (
            (MISFIT, False, "missing dynamics"),
            "--offset --model oscillator --frequency 1",
            "Do not rely",
            "--model auto",
        ),
        ((MISFIT, False, "noise too small"), "--model auto", "Do not rely", "--model auto --correlated"),
        ((MISFIT, False, "uneven times"), "--model m.toml", "Do not rely", "--model auto"),
    ],
)
def test_it_leads_with_trust_and_a_command_for_each_cause(judged, diagnosis, given, lead, then):
    judged(*diagnosis)
    Path("m.toml").write_text("A = [[1, 0], [0, 1]]\nH = [[1, 0], [0, 1]]")
    _, said = filtered(f"track.csv --time t {given}")
    assert said.startswith(lead)
    assert ("Look at column 'x', and give --no-gate." in said) == (
        diagnosis[-1] not in ("converged", "too few samples")
    )
    assert suggested(said) == f"track.csv --time t {then}".split()


def test_the_command_runs_as_printed_and_overwrites_nothing():
    write_log("my log.csv", **{"Time, s": TIMES, "x": TRACK[:, 0]})
    _, said = filtered("--model constant-acceleration", "my log.csv")
    table, said = filtered("", *suggested(said))
    assert list(map(float, table["Time, s"])) == TIMES.tolist()
    Path("my log.png").touch()
    assert suggested(filtered("--model constant-acceleration --time 1", "my log.csv")[1])[-1] == "my log-2.png"


def test_a_resumed_run_is_not_to_be_repeated():
    filtered("track.csv --model random-walk --columns x --save run.skf")
    assert suggested(filtered("track.csv --resume run.skf --save run.skf")[1]) is None


def test_many_unused_rows_are_not_trusted(judged):
    judged("converged")
    write_log("log.csv", t=[*range(100), *np.repeat(range(100, 200), 2)], x=np.arange(300) % 5)
    table, said = filtered("log.csv --model random-walk --time t --dt 0.1")
    assert said.splitlines()[-1].endswith("converged")
    assert f"Do not rely on the estimates: {table['status'].count('late')} rows" in said


@pytest.mark.parametrize("streams", ["", "--stream-column id"])
def test_its_counts_are_those_of_the_output(streams):
    y, t = TRACK.copy(), np.arange(600) + 10 * (np.arange(600) >= 400)
    y[300], y[100:105], t[200] = 1e6, np.nan, t[150]
    write_log("log.csv", t=t, id=np.arange(600) // 350, x=y[:, 0], y=y[:, 1])
    table, said = filtered(f"log.csv --model constant-velocity --time t --columns x,y {streams}")
    found, counts = figures(said), Counter(table["status"])
    names = {
        "ok": "ok rows",
        "partial": "partial rows",
        "missing": "missing rows",
        "outlier": "outliers",
        "late": "late rows",
    }
    assert {status: int(found[name]) for status, name in names.items()} == counts
    assert found["gaps"] == "11 periods without a row"


def test_a_wide_log_gets_a_line_for_each_column_and_no_matrix():
    write_log("log.csv", **{f"c{k}": column for k, column in enumerate(np.random.default_rng(0).normal(size=(14, 50)))})
    lines = filtered("log.csv --model random-walk")[1].splitlines()
    assert sum("sensor noise" in line for line in lines) == 14
    assert max(len(re.findall(r" -?\d", line)) for line in lines) == 2


def test_no_complaint_about_a_period_of_its_own_choice():
    write_log("log.csv", t=np.cumsum(np.random.default_rng(0).uniform(0.05, 3, 600) ** 2), x=TRACK[:, 0])
    _, said = filtered("log.csv --model random-walk --time t")
    assert "model's period" not in said
    assert "gaps" not in figures(said)


def test_two_stream_columns_are_both_copied():
    log = str(ROOT / "tests/reader/logs/influx.csv")
    table, _ = filtered(
        "--model random-walk --time _time --columns _value --stream-column _field --stream-column sensor_id", log
    )
    assert (table["_field"], table["sensor_id"]) == (["co"] * 4 + ["humidity"] * 4, ["S1"] * 8)
    assert numbers(table, "_value")[:, 0] == pytest.approx([0.5] * 4 + [35] * 4, abs=0.02)


def test_a_file_with_its_newest_row_first_gives_the_estimates_of_the_sorted_one():
    write_log("log.csv", t=TIMES[::-1], x=TRACK[::-1, 0], y=TRACK[::-1, 1])
    options = "--model constant-velocity --time t"
    assert filtered(f"log.csv {options}")[0] == filtered(f"track.csv {options}")[0]


def test_the_readmes_command_works_as_typed():
    Path("examples").symlink_to(ROOT / "examples")
    result = streamkf(re.search(r"(?m)^streamkf (filter .*)", (ROOT / "README.md").read_text(encoding="utf-8"))[1])
    assert (result.code, "note:" in result.err) == (0, False)
    assert len(Path("out.csv").read_text().splitlines()) == len(Path("examples/track.csv").read_text().splitlines())


def test_a_column_without_readings_is_named_and_gets_no_figures():
    write_log("log.csv", a=np.random.default_rng(0).normal(size=400), b=[""] * 400)
    _, said = filtered("log.csv --model random-walk --columns a,b")
    assert said.startswith("Check the estimates: no reading of 'b' was used")
    assert (figures(said)["no reading used"], said.count("sensor noise")) == ("'b'", 1)


def test_a_very_wide_log_lists_only_its_first_columns():
    write_log("log.csv", **{f"c{k}": [1, 2, 4] for k in range(23)})
    _, said = filtered("log.csv --model random-walk --columns", ",".join(map(str, range(1, 24))))
    assert (said.count("sensor noise"), "and 3 more" in said) == (20, True)
