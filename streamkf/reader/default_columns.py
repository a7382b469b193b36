"""Which columns are measurements when the user names none, and why each of the others is not."""

import re
from collections import Counter
from itertools import groupby, pairwise
from typing import NamedTuple

import numpy as np

from streamkf.core.arrays import Array
from streamkf.errors import InputError
from streamkf.reader.cells import CellError, Table, listed, plain, quoted, trim
from streamkf.reader.date_parts import is_whole, roles_of
from streamkf.reader.dates import is_stamp
from streamkf.reader.layout import is_gap
from streamkf.reader.names import as_typed, is_time_name, spellings, words
from streamkf.reader.numbers import Numbers, marks_that_fit
from streamkf.reader.options import Notify, ReadOptions
from streamkf.reader.times import RECENT

ROWS_JUDGED = 200  # filled cells that show what a column holds
LONG_COUNT = 20  # rows over which no measurement rises by exactly 1 each time
_COUNTERS = {"record", "rec", "recno", "row", "index", "idx", "i", "n", "no", "nr", "num", "number", "id", "line"}
_COUNTERS |= {"seq", "sequence", "sample", "count", "counter", "frame", "scan", "packet", "entry", "step", "unnamed"}
_CLOCKS = {"time", "timestamp", "stamp", "date", "datetime", "uptime", "elapsed", "utc", "epoch", "millis", "zeit"}
_ALSO_CLOCKS = {
    "x value",
    "sec",
    "secs",
    "second",
    "seconds",
    "ms",
    "minute",
    "minutes",
    "hour",
    "hours",
    "day",
    "days",
    "year",
}
_CODE_NAME = re.compile(r"table|(.* )?(id|type|serial)|(site|station|serial|device|sensor) (no|nr|number)")
_SOURCES = {"sensor", "channel", "ch", "device", "node", "station", "code", "no", "run"}  # their numbers may be labels
_PANDAS_INDEX = re.compile(r"__index_level_\d+__|Unnamed: 0(\.\d+)?")

_CODE = "holds a code, not a measurement"
_TIME = "looks like a time"
_COUNTS = "counts the rows"


class Choice(NamedTuple):
    measured: list[int]
    clock: list[str]
    """What to give --time for the first unused column that looks like a time, if there is no time yet."""
    unnamed: list[str]
    """The other columns that --columns leaves out."""
    clock_places: tuple[int, ...] = ()
    labels: tuple[int, ...] = ()
    """The columns that may tell which signal a row belongs to."""


def filled_cells(table: Table, position: int, options: ReadOptions) -> list[str]:
    cells = (row[position] for row in table.sample if position < len(row))
    return [plain(cell) for cell in cells if not is_gap(cell, options)][:ROWS_JUDGED]


def choose(table: Table, used: set[int], options: ReadOptions, notify: Notify, log: str) -> Choice:
    """Judge the columns that are not `used`, and say why each is left out."""
    names = [spellings(name)[0] for name in table.names]
    labels = [name or str(i + 1) for i, name in enumerate(names)]
    cells = {i: filled_cells(table, i, options) for i in range(len(names)) if i not in used}
    # An empty column without a name is only a stray separator, unless it lies among a log's numbered columns.
    last = 0 if any(names) else max([0, *used, *(i for i in cells if cells[i])])
    parts = _date_parts(names, list(cells))
    reasons = {
        i: _TIME if i in parts else _reason(table, i, cells[i]) for i in cells if cells[i] or names[i] or i < last
    }
    times = [i for i in reasons if reasons[i] == _TIME]
    reasons |= {i: "lies beside the table" for i in _beside(table, options) if cells.get(i)}
    kinds = tuple(i for i in reasons if reasons[i] != _TIME and _may_label(names[i], cells[i], reasons[i]))

    def chosen(measured: list[int], unnamed: list[str]) -> Choice:
        clock = [] if options.time else parts or _best_clock({i: cells[i] for i in times if i not in measured})
        return Choice(measured, [as_typed(i, table.names) for i in clock], unnamed, tuple(clock), kinds)

    if options.columns:
        _tell(dict.fromkeys(times, _TIME), names, options, notify)
        return chosen([], [labels[i] for i in reasons if i not in times])
    measured = [i for i in reasons if not reasons[i]]
    # A column that only behaves like a clock or a counter is what is meant, if there is no other.
    measured = measured or [
        i
        for i in reasons
        if reasons[i] in (_TIME, _COUNTS, _CODE)
        and i not in parts
        and not is_time_name(names[i])
        and len(_values(cells[i]))
    ]
    _tell({i: reasons[i] for i in reasons if i not in measured}, names, options, notify)
    if ones := [labels[i] for i in measured if len(cells[i]) >= LONG_COUNT and _share_of_ones(_values(cells[i])) == 1]:
        subject = "column {} is filtered, though it" if len(ones) == 1 else "columns {} are filtered, though each"
        notify(f"{subject.format(listed(ones))} counts by ones. To leave it out, give --columns")
    if not measured:
        raise InputError(f"{log} has no column of numbers to filter. Name one with --columns")
    return chosen(measured, [])


def _best_clock(cells: dict[int, list[str]]) -> list[int]:
    """Return the time column that tells the most rows apart, after the column of its dates if it has one."""
    best = sorted(cells, key=lambda i: -len(set(cells[i][:LONG_COUNT])))[:1]
    days = {i: {cell.removesuffix(" 00:00:00") for cell in cells[i]} for i in cells}  # a spreadsheet adds a midnight
    dates = [i for i in cells if days[i] and all(is_stamp(day) and ":" not in day for day in days[i])]
    return dates[:1] + best if best and re.match(r"\d\d?:\d\d", "".join(cells[best[0]][:1])) else best


def _beside(table: Table, options: ReadOptions) -> list[int]:
    """Return the columns of a summary or of settings: they stop early, and lack a name or a link to the table."""
    width, later = len(table.names), table.sample[len(table.sample) // 2 :]
    if table.separator is None or len(later) < 3:
        return []
    goes_on = [any(i < len(row) and trim(row[i]) for row in later) for i in range(width)]
    apart = [not (goes_on[i] or table.names[i] or filled_cells(table, i, options)) for i in range(width)]
    groups = [list(group) for _, group in groupby(range(width), apart.__getitem__)]
    detached = {i for group in groups if not any(goes_on[i] for i in group) for i in group}
    return [i for i in range(width) if i in detached or (any(table.names) and not table.names[i] and not goes_on[i])]


def _may_label(name: str, cells: list[str], reason: str) -> bool:
    if not cells or 2 * len(set(cells)) > len(cells):
        return False
    in_turn = len(set(pairwise(cells))) < 1.5 * len(set(cells)) and all(a != b for a, b in pairwise(cells))
    whole = all(map(str.isdigit, cells)) and (in_turn or _SOURCES.intersection(words(name)[-1:]))
    texts = sum(not marks_that_fit(cell) for cell in cells)  # among addresses in hex, some look like numbers
    return bool(whole) or reason == _CODE or 5 * texts > len(cells)


def _tell(reasons: dict[int, str], names: list[str], options: ReadOptions, notify: Notify) -> None:
    for reason in dict.fromkeys(reasons.values()):
        named = [quoted(names[i]) if names[i] else str(i + 1) for i in reasons if reasons[i] == reason]
        subject = "column {} is left out: it" if len(named) == 1 else "columns {} are left out: each"
        use = ", but --time names another" if options.time else ". If it is the time, give it with --time"
        notify(f"{subject.format(', '.join(named))} {reason}{use * (reason == _TIME)}")


def _date_parts(names: list[str], unused: list[int]) -> list[int]:
    """Return the columns that make one stamp together. Beside a date alone, `hr` and `ms` may well be measurements."""
    roles = roles_of(names)
    parts = [i for i in unused if roles[i] and len(words(names[i])) == 1]
    while len(parts) > 1:
        found, doubtful = [roles[i] for i in parts], words(names[parts[-1]])[0] in ("hr", "hours", "ms", "us", "ns")
        if is_whole(found) and not (doubtful and len(parts) == 2):
            return parts
        parts.pop()
    return []


def _reason(table: Table, position: int, cells: list[str]) -> str:
    """Return why a column is no measurement, or nothing if it is one."""
    name = table.names[position]
    if not cells:
        return f"has no value in the first {len(table.sample):,} rows. If it starts later, name it in --columns"
    texts = Counter(cell for cell in cells if not marks_that_fit(cell))
    if 2 * texts.total() >= len(cells):
        word = texts.most_common(1)[0][0]
        if is_stamp(word) or is_time_name(name):
            return _TIME
        if texts.total() < len(cells) and len(texts) <= 3:
            return f"is mostly {quoted(word)}. If that means no reading, give it with --missing"
        names = 1 < len(texts) <= len(cells) / 2 and word.lower() not in ("true", "false")
        return "holds text" + ". If that names the sensor, give it with --stream-column" * names
    values, said = _values(cells), words(name)
    if is_time_name(name):
        return _TIME
    up, down = np.sum(values[1:] > values[:-1]), np.sum(values[1:] < values[:-1])
    if 20 * min(up, down) < max(up, down):
        epoch = not (name and position) and any(
            RECENT[0] < values[0] / scale < RECENT[1] for scale in (1, 1e3, 1e6, 1e9)
        )
        in_seconds = words(table.units[position]) in (["s"], ["second"], ["seconds"]) and position == 0
        if epoch or in_seconds or _CLOCKS.intersection(said) or " ".join(said) in _ALSO_CLOCKS:
            return _TIME
    if not any(table.names) and len(values) >= LONG_COUNT and _is_even(values):
        return _TIME
    if position == 0 and not name and any(table.names):
        return "has no name, and is taken for an index"
    counter = _COUNTERS.intersection(said + words(table.units[position])) or trim(name) == "#"
    if counter and _share_of_ones(values) > 0.6:
        return _COUNTS
    if _PANDAS_INDEX.fullmatch(name) or (name in ("index", "level_0", "idx", "row") and not down):
        return "is an index, such as pandas writes"
    return _CODE if _CODE_NAME.fullmatch(" ".join(said)) and all(map(str.isdigit, cells)) else ""


def _is_even(values: Array) -> bool:
    """Say whether values rise by equal steps other than 1, as no measurement does."""
    with np.errstate(all="ignore"):
        steps = np.diff(values)
        return bool(0 < steps[0] != 1 and np.ptp(steps) < steps[0] / 100)


def _values(cells: list[str]) -> Array:
    numbers = Numbers(stated=None, usual=None, separator=";", missing=(), notify=lambda note: None)
    try:
        return numbers.read([cell for cell in cells if marks_that_fit(cell)])
    except CellError:
        return np.empty(0)


def _share_of_ones(values: Array) -> float:
    with np.errstate(all="ignore"):
        steps = np.diff(values)
    return float(max(np.mean(steps == 1), np.mean(steps == -1))) if len(steps) else 0.0
