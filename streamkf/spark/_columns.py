"""The user's columns: checked, packed for Python's workers, and given back.

Streams and times pass through Python as bytes that it never reads. So no long integer is rounded on its way through
pandas, no timestamp meets a time zone, and a name need not be valid UTF-8.
"""

from collections.abc import Sequence

from pyspark.sql import Column, DataFrame, functions, types

from streamkf.errors import InputError
from streamkf.model import Model
from streamkf.spark._rows import Layout

Names = str | Sequence[str]

_NUMBERS = types.NumericType, types.BooleanType
_TIMES = types.NumericType, types.TimestampType, types.TimestampNTZType, types.DateType
_STREAMS = types.StringType, types.BinaryType, types.DateType, *_NUMBERS
_EXPECTED = {
    _NUMBERS: "numbers. Text can be converted with try_cast",
    _TIMES: "timestamps, dates or seconds. Text can be converted with try_to_timestamp",
    _STREAMS: "text, numbers, dates or bytes",
}


class Packing:
    """A frame's rows as `layout` lays them out, grouped by stream, and the way back from answers of `schema`."""

    def __init__(
        self,
        frame: DataFrame,
        model: Model,
        stream: Names,
        time: str,
        columns: Names,
        inputs: Names | None,
        accuracy: Names | None,
        H: Names | None,
        error_bars: bool,
    ) -> None:
        m, n, p, schema = model.m, model.n, model.p, frame.schema
        streams, times = _fields(schema, "stream", stream, _STREAMS), _fields(schema, "time", time, _TIMES)
        given = {"columns": columns, "inputs": inputs, "accuracy": accuracy, "H": H}
        y, u, stated, own_H = (_fields(schema, argument, names, _NUMBERS) for argument, names in given.items())
        for argument, fields, fits, expected in (
            ("stream", streams, bool(streams), "at least one column"),
            ("time", times, len(times) == 1, "one column"),
            ("columns", y, len(y) == m, f"one column for each of the model's channels, {m} in all"),
            ("inputs", u, len(u) == p, f"one column for each of the model's inputs, {p} in all"),
            ("accuracy", stated, len(stated) in (0, 1, m), f"one column, or one for each channel, {m} in all"),
            (
                "H",
                own_H,
                len(own_H) == m * n or not (own_H or model._traits.regression),
                f"one column for each entry of the model's {m} by {n} H, row by row",
            ),
        ):
            if not fits:
                raise InputError(f"{argument} must name {expected}, got {[field.name for field in fields]}")

        self._labels = [*streams, *times]
        values = [*model.states, *(f"{name}_std" for name in model.states if error_bars)]
        self._names = _distinct([*(field.name for field in self._labels), *values, "status"])
        self.layout = layout = Layout(len(self._labels), (m, n), p, len(stated), bool(own_H), error_bars)
        numbers = [_seconds(times[0]), *(_column(field).cast("double") for field in (*y, *u, *stated, *own_H))]
        packed = [*map(_as_bytes, self._labels), *numbers]
        names = [f"stream_{i}" if i < len(streams) else f"given_{i}" for i in range(len(packed))]
        self.groups = frame.select(*map(Column.alias, packed, names)).groupBy(*names[: len(streams)])
        kinds = ["binary"] * len(self._labels) + ["double"] * len(values) + ["string"]
        self.schema = ", ".join(f"{name} {kind}" for name, kind in zip(layout.answers, kinds, strict=True))

    def unpack(self, answers: DataFrame) -> DataFrame:
        """Return the answers under the user's names and types."""
        columns = [answers[name] for name in self.layout.answers]
        columns[: len(self._labels)] = map(_from_bytes, columns, self._labels)
        return answers.select(*columns).toDF(*self._names)


def _fields(
    schema: types.StructType, argument: str, names: Names | None, kinds: tuple[type, ...]
) -> list[types.StructField]:
    """Find each name as it is written, or else in another case, as Spark does."""
    listed = [] if names is None else [names] if isinstance(names, str) else names
    if not isinstance(listed, Sequence) or not all(isinstance(name, str) for name in listed):
        raise InputError(f"{argument} must be a column's name, or a list of names, got {names!r}")
    fields = []
    for name in listed:
        alike = [field for field in schema if field.name.lower() == name.lower()]
        found = [field for field in alike if field.name == name] or alike
        if len(found) != 1:
            problem = "more than one column of that name" if found else "no such column"
            raise InputError(f"{argument} names {name!r}, but the frame has {problem}: it has {schema.names}")
        if not isinstance(kind := found[0].dataType, kinds):
            raise InputError(f"{argument} names {name!r}, which holds {kind.simpleString()}, not {_EXPECTED[kinds]}")
        fields += found
    return fields


def _distinct(names: list[str]) -> list[str]:
    folded = [name.lower() for name in names]
    for name in names:
        if folded.count(name.lower()) > 1:
            raise InputError(f"the result would have two columns called {name!r}: rename the column or the state")
    return names


def _column(field: types.StructField) -> Column:
    """Quote the name, so that a dot or a backtick in it is only text."""
    return functions.col("`" + field.name.replace("`", "``") + "`")


def _seconds(field: types.StructField) -> Column:
    """Count from 1970. A time with no zone is taken as UTC, as the library takes it."""
    time = _column(field)
    if isinstance(field.dataType, types.DateType):
        return functions.unix_date(time).cast("double") * 86_400
    if isinstance(field.dataType, types.TimestampNTZType):
        since = time - functions.expr("TIMESTAMP_NTZ '1970-01-01 00:00:00'")
        return since.cast("decimal(20, 6)").cast("double")
    return time.cast("double")


def _as_bytes(field: types.StructField) -> Column:
    zoned = isinstance(field.dataType, types.TimestampType)  # whose text is ambiguous when the clocks go back
    label = functions.unix_micros(_column(field)) if zoned else _column(field)
    return label if isinstance(field.dataType, types.BinaryType) else label.cast("string").cast("binary")


def _from_bytes(label: Column, field: types.StructField) -> Column:
    if isinstance(field.dataType, types.TimestampType):
        return functions.timestamp_micros(label.cast("string").cast("long"))
    return label if isinstance(field.dataType, types.BinaryType) else label.cast("string").cast(field.dataType)
