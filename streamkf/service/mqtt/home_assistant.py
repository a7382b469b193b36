"""The messages by which Home Assistant's MQTT discovery makes a sensor of each channel of a stream."""

import hashlib
import re
from fnmatch import fnmatchcase

import msgspec

from streamkf.service.settings.config import Output
from streamkf.service.settings.topics import stream_topic
from streamkf.support.text import printable


def _identifier(*parts: str) -> str:
    """Only letters, digits, _ and - may stand in one, so a digest keeps apart the names that differ in other signs."""
    digest = hashlib.sha256(msgspec.json.encode(parts)).hexdigest()[:12]
    return f"streamkf_{re.sub(r'[^A-Za-z0-9]+', '_', parts[-1])[:60]}_{digest}"


def _unique_id(output: Output, stream: str, channel: int) -> str:
    return _identifier(output.root, str(channel), stream)


def config_topic(output: Output, stream: str, channel: int) -> str:
    """Return where a sensor is described. An empty message there removes it."""
    return f"{output.discovery}/sensor/{_unique_id(output, stream, channel)}/config"


def config(output: Output, stream: str, channel: int, channels: int) -> bytes:
    """Describe a sensor. It is available while the service runs and the stream is not silent."""
    sensor = {
        "name": printable(stream.replace("/", " ")) + f" {channel + 1}" * (channels > 1),
        "unique_id": _unique_id(output, stream, channel),
        "state_topic": stream_topic(output.root, "value", stream),
        "state_class": "measurement",
        "suggested_display_precision": 2,
        "availability": [
            {"topic": output.availability_topic},
            {"topic": stream_topic(output.root, "availability", stream)},
        ],
        "availability_mode": "all",
        "device": {"identifiers": [_identifier(output.root)], "name": output.root},
        "origin": {"name": "streamkf"},
    }
    if channels > 1:
        sensor["value_template"] = f"{{{{ value.split(',')[{channel}] }}}}"
    own = next((keys for glob, keys in output.entities.items() if fnmatchcase(stream, glob)), {})
    return msgspec.json.encode(sensor | own)
