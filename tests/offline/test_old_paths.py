"""What was released is still found where it was."""

import io
from importlib import import_module

import pytest

from streamkf.errors import InputError
from streamkf.reader.lines import Lines
from tests.offline.rig import LOGS


@pytest.mark.parametrize(
    ("module", "names"),
    [
        ("offline.advice", "remedy"),
        ("offline.choosing", "complete report"),
        ("offline.places", "find_position keep_position"),
        ("offline.recipe", "Recipe Sizes build_model try_out"),
        ("offline.roster", "Plan Streams"),
        ("offline.trace", "Trace Traces"),
        ("reader.choice", "Choice choose"),
        ("reader.decoders", "nmea_decoder"),
        ("reader.markup", "read_gpx records"),
        ("reader.order", "oldest_first"),
        ("reader.parts", "Parts roles_of"),
    ],
)
def test_a_name_has_its_old_path(module, names):
    assert [name for name in names.split() if not hasattr(import_module(f"streamkf.{module}"), name)] == []


def test_xml_records_come_without_the_root():
    records, lines = import_module("streamkf.reader.markup").records, Lines(LOGS / "rigol.csv")
    xml = b'<gpx><p a="1"><b>2</b></p></gpx>'
    assert list(records(io.BytesIO(xml), lines.source, ["p"], root="gpx")) == [("p", {"a": "1", "b": "2"})]
    with pytest.raises(InputError, match="of the kind 'gpx'"):
        list(records(io.BytesIO(xml), lines.source, ["p"], root="kml"))
    lines.close()
