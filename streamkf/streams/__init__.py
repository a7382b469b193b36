"""Bytes in, bytes out: the codecs and the table of live filters. Knows nothing of sockets or event loops."""

from streamkf.support.old_paths import keep_old_paths

keep_old_paths(
    __name__,
    {
        "payloads": "sensor_payloads",
        "weaving": "batch_json",
    },
)
