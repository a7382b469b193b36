"""A long batch's JSON is woven, and must be what msgspec writes for the same estimates."""

import pytest

from streamkf.streams import stream
from streamkf.streams.batch_json import HOLE, weave
from tests.streams.rig import Rig, track

CV = {"preset": "constant-velocity", "dt": 0.1}
Y = track(200, seed=1).y[:, 0].tolist()
BATCHES = {
    "bare": [{"y": y} for y in Y],
    "stamped": [{"y": [y], "t": k / 10, "seq": k} for k, y in enumerate(Y)],
    "eventful": [{"y": {50: None, 70: 1e300}.get(k, y), "t": k / 10 if k % 9 else None} for k, y in enumerate(Y)],
    "late": [{"y": y, "seq": k - 2.0 * (k == 99)} for k, y in enumerate(Y)],
    "partly counted": [{"y": y, "seq": k if k != 3 else None} for k, y in enumerate(Y)],
    "unknown at first": [{"y": y if k else None} for k, y in enumerate(Y)],
}


def sent(monkeypatch, least, table, batch, key):
    monkeypatch.setattr(stream, "WOVEN", least)
    rig = Rig(table)
    assert len(rig.take(batch, key)) == len(batch)
    # Where orjson writes 1e+300, msgspec writes 1e300.
    return (
        [(topic, payload.replace(b"e+", b"e")) for topic, payload in rig.sent],
        rig.table.live[key].latest,
        dict(rig.table.statuses),
    )


@pytest.mark.parametrize("more", [{}, {"error_bars": True, "forecast": 2}])
@pytest.mark.parametrize("key", [b"s", 'a,"b"\0%s\\ü'.encode()])
@pytest.mark.parametrize("kind", BATCHES)
def test_weaving_changes_nothing(kind, key, more, monkeypatch):
    woven, plain = (sent(monkeypatch, least, CV | more, BATCHES[kind], key) for least in (2, 1000))
    assert woven == plain


def test_nor_for_several_channels_or_for_gps(monkeypatch):
    batch = [{"y": [48 + y / 1e5, None if k == 9 else 11 - y / 1e5], "t": k / 10} for k, y in enumerate(Y)]
    for table in CV | {"dims": 2}, {"preset": "gps", "dt": 0.1, "error_bars": True}:
        assert sent(monkeypatch, 2, table, batch, b"s") == sent(monkeypatch, 1000, table, batch, b"s")


@pytest.mark.parametrize("columns", [[[1]], [[], []], [[1], [2, 3]]])
def test_columns_that_do_not_fit_are_refused(columns):
    with pytest.raises(ValueError, match="do not fit"):
        weave([HOLE, HOLE], columns)
