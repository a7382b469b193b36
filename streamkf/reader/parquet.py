"""Parquet, as JSON lines."""

from collections.abc import Iterator
from typing import IO, Any

import msgspec

from streamkf.errors import InputError
from streamkf.reader.source import Source

ROWS = 1024  # unpacked at a time
_IN_A_SECOND = {"s": 1.0, "ms": 1e3, "us": 1e6, "ns": 1e9}


def read_parquet(file: IO[bytes], source: Source) -> Iterator[bytes]:
    arrow = source.library("pyarrow", "parquet")
    table = source.library("pyarrow.parquet", "parquet").ParquetFile(file, buffer_size=2**16, pre_buffer=False)
    names = table.schema_arrow.names
    if len(set(names)) < len(names):
        raise InputError(f"{source.name} has several columns of one name")
    for group in map(table.metadata.row_group, range(table.num_row_groups)):
        if group.total_byte_size > source.longest * max(group.num_rows, 1):
            raise InputError(f"{source.name} has rows longer than the limit of {source.longest} characters")

    def values(column: Any) -> Any:
        if arrow.types.is_duration(column.type):
            unit = _IN_A_SECOND[column.type.unit]
            return [None if count is None else count / unit for count in column.cast("int64").to_pylist()]
        # As text, a stamp keeps its nanoseconds and a float its infinities.
        as_text = arrow.types.is_temporal(column.type) or column.type in (arrow.float32(), arrow.float64())
        return (column.cast("string") if as_text else column).to_pylist()

    encoder = msgspec.json.Encoder(enc_hook=str)
    for batch in table.iter_batches(ROWS, use_threads=False):
        rows = zip(*map(values, batch.columns), strict=True)
        yield encoder.encode_lines([dict(zip(names, row, strict=True)) for row in rows])
