"""Read the head of a log, and find out what kind of table it is."""

import re
import time
from collections import Counter
from collections.abc import Callable
from dataclasses import replace

from streamkf.errors import InputError
from streamkf.reader.cells import Table, quoted
from streamkf.reader.decoders import Labels, decode_json, is_json
from streamkf.reader.delimited import Delimited
from streamkf.reader.layout import (
    LINES_JUDGED,
    LOOSE_NUMBER,
    ONE_COLUMN,
    SEPARATORS,
    Layout,
    find_layout,
    is_remark,
    is_value,
    is_word,
    rank_separators,
    shape,
    split,
)
from streamkf.reader.lines import CHUNK, Lines
from streamkf.reader.names import is_position, matches
from streamkf.reader.nmea import COLUMNS, Fixes, is_nmea
from streamkf.reader.numbers import is_number
from streamkf.reader.options import Notify, ReadOptions
from streamkf.reader.records import IGNORED, Decoder, Record, Records

HEAD_LINES = 1000  # the layout is found from these: more than any instrument's preamble
PAUSE = 0.1  # seconds of silence after which a pipe's writer counts as slow, and its first rows must do
# The time that a serial monitor or a script puts before each line that it hears.
_STAMPED = re.compile(
    r"\[?(?P<stamp>(?:\d{4}-\d\d-\d\d[ T])?\d\d?:\d\d:\d\d(?:\.\d+)?)"
    r"(?:(?P<close>\])| (?P<arrow>-?>))?(?: +|$)(?P<rest>.*)"
)
_NUMBER_LIST = re.compile(r"(?![-+]\d{4},)[-+]?[\d.]+(, ?[-+]?[\d.]+)+")  # but not a zone and then a cell


def open_table(lines: Lines, options: ReadOptions, notify: Notify) -> tuple[Table, ReadOptions]:
    """Return the table, with its head put back, and the options with what its format adds to them."""
    while lines.number <= options.skip_lines and (batch := lines.read()):
        lines.unread(batch[len(batch) - max(lines.number - 1 - options.skip_lines, 0) :])
    head: list[str] = []
    while True:
        head += lines.read()
        deadline = time.monotonic() + 5 * PAUSE
        while (
            not _is_full(head, lines)
            and (not lines.live or time.monotonic() < deadline)
            and (batch := lines.read(PAUSE))
        ):
            head += batch
        final = _is_full(head, lines) or lines.ended
        lines.unread(head)
        lines.source.tell(notify)
        known = replace(options, stream_column=_stream_columns(options, head))
        known = replace(known, separator=lines.source.separator or known.separator)
        if table := _recognise(lines, head[:HEAD_LINES], known, notify, final):
            stated = lines.source.time
            timed = stated in table.names and stated not in known.wanted and not known.time
            return table, replace(known, time=(stated,)) if stated and timed else known
        lines.read()


def _is_full(head: list[str], lines: Lines) -> bool:
    """Very wide rows fill the head early, to keep its memory small."""
    return len(head) >= HEAD_LINES or (len(head) > 20 and sum(map(len, head)) > 4 * CHUNK)


def _stream_columns(options: ReadOptions, head: list[str]) -> tuple[str, ...]:
    """Take `a,b` for two columns, unless it is the name of one."""

    def is_name(name: str) -> bool:
        return any(f'"{name}"' in line or matches(name, split(line, s)) for line in head[:100] for s in SEPARATORS[:4])

    parts = (name.split(",") if "," in name and not is_name(name) else [name] for name in options.stream_columns)
    return tuple(part for name in parts for part in name)


def _recognise(lines: Lines, head: list[str], options: ReadOptions, notify: Notify, final: bool) -> Table | None:
    """Return the table, or None if lines that are still to come may change the answer."""
    body = [line for line in head if not is_remark(line)]
    found = [match for line in body if (match := _STAMPED.fullmatch(line))]
    stamped = 2 * len(found) > len(body)
    heard = [match["rest"] for match in found if match["rest"]] if stamped else body
    decoder, sure = (None, True) if options.separator else _find_decoder(lines, heard, options, final)
    if decoder:
        table = Records(lines, head, _after_stamp(decoder) if stamped else decoder, options, notify)
        return table if final or (sure and table.names and all(map(table.has, options.wanted))) else None
    detach = _detach_stamps(found, options) if stamped else None
    if detach:
        head, options = list(map(detach[0], head)), replace(options, separator=detach[1])
    layout = find_layout(head, options)
    named = all(is_position(name) or matches(name, layout.names) for name in options.wanted)
    valued = any(is_value(cell) for row in layout.sample for cell in row) or options.columns
    if not final and not (layout.sample and valued and (named or len(layout.sample) > 3)):
        return None
    if not layout.sample:
        binary = any("\0" in line for line in head)
        if not binary and len(head) == HEAD_LINES:
            raise InputError(
                f"{lines.name} has no data rows in {HEAD_LINES:,} lines. If they start later, give --skip-lines"
            )
        raise InputError(f"{lines.name} {'is not a text file' if binary else 'has no data rows'}")
    _question_commas(lines, layout, options, notify)
    if detach:
        lines.rewrite(detach[0])
    return Delimited(lines, layout, options, notify)


def _find_decoder(lines: Lines, body: list[str], options: ReadOptions, final: bool) -> tuple[Decoder | None, bool]:
    """Return the reader of lines that name their values, if these do, and whether enough of them have come."""
    if is_json(body):
        return decode_json, True
    judged = [line for line in body[-LINES_JUDGED:] if LOOSE_NUMBER.search(line)]
    by_number = any(map(is_position, options.columns))  # the user has counted cells, so the lines are a table
    named = [name for name in options.wanted if not is_position(name)]
    if not by_number and is_nmea(judged) and (judged[-1][0] == "$" or all(matches(name, COLUMNS) for name in named)):
        lines.source.time, fixes = "time", Fixes([line for line in body if "$" in line])
        if (lines.ended or len(body) >= LINES_JUDGED) and not fixes.readable:
            raise InputError(f"{lines.name} is NMEA, but has no GGA, RMC or GLL sentence with a right checksum")
        if final and not fixes.fixed and not options.columns:
            cause = f": the fix quality in GGA is {' or '.join(fixes.qualities)}, not 1 to 5" * bool(fixes.qualities)
            later = ". If one comes later, give --columns lat,lon" * (len(body) > HEAD_LINES / 2)
            raise InputError(f"{lines.name} is NMEA, but its first {len(body):,} lines have no valid fix{cause}{later}")
        return fixes, fixes.whole and (fixes.fixed or bool(options.columns))
    labels = Counter(next(iter(record)) for record in map(Labels(), judged) if record)
    repeated = sum(count for count in labels.values() if count > 1)  # unlike the details above a table
    if 2 * repeated <= len(judged) and not 0 < len(judged) == labels.total():
        return None, True
    # A table may have labels in a column of text. Only spaces find columns of numbers in any labelled line.
    layout = find_layout(body, options)
    width = shape(judged, layout.separator)[0]
    valued = 2 * sum(any(map(is_value, split(line, layout.separator))) for line in judged) > len(judged)
    headed = layout.header is not None and len(layout.names) == width > 1
    is_table = headed or (valued and (by_number or layout.separator != " "))
    if (is_table or named) and all(matches(name, layout.names) for name in named):
        return None, True
    return Labels(), repeated > 0


def _after_stamp(decoder: Decoder) -> Decoder:
    def decode(line: str) -> Record | None:
        match = _STAMPED.fullmatch(line)
        record = decoder(match["rest"] if match else line)
        return {"time": match["stamp"]} | record if match and record and record is not IGNORED else record

    return decode


def _detach_stamps(found: list[re.Match[str]], options: ReadOptions) -> tuple[Callable[[str], str], str] | None:
    """Return a rewriting that sets the stamps apart as the lines' own cells are, and that separator."""
    heard = [match["rest"] for match in found[-LINES_JUDGED:]]
    marked = any(match["close"] or match["arrow"] for match in found)
    lists = [rest for rest in heard if _NUMBER_LIST.fullmatch(rest)]
    if not marked and not (
        2 * len(lists) > len(heard) and (options.separator == "," or not all(map(is_number, lists)))
    ):
        return None
    separator = options.separator or rank_separators(heard)[0]
    if separator in (ONE_COLUMN, options.decimal):
        separator = "\t"
    width = shape(heard, separator)[0]

    def rewrite(line: str) -> str:
        if not (match := _STAMPED.fullmatch(line)) or not match["rest"]:
            return "" if match else line
        stamp, cells = match["stamp"].split(), split(match["rest"], separator)
        if not any(map(is_value, cells)) and any(is_word(cell, options) for cell in cells):
            if len(cells) != width:
                return '"' + match["rest"].replace('"', '""') + '"'  # a message, as one cell
            stamp = ["date", "time"][-len(stamp) :]  # perhaps the header
        return separator.join([*stamp, *filter(None, [match["arrow"]]), match["rest"]])

    return rewrite, separator


def _question_commas(lines: Lines, layout: Layout, options: ReadOptions, notify: Notify) -> None:
    """Where nothing else has a comma, 511,97 may be one number or two."""
    spaced = layout.separator == " " and layout.header is None
    if options.decimal or options.separator or not (spaced or layout.separator == ONE_COLUMN):
        return
    cells = [(i, cell) for row in layout.sample for i, cell in enumerate(row) if re.fullmatch(r"-?\d+,\d+", cell)]
    tails = [cell.partition(",")[2] for _, cell in cells]
    if len({i for i, _ in cells}) != 1 or any(re.match(r"0\d", tail) for tail in tails):
        return
    doubt = f"{quoted(cells[0][1])} may be one number or two. Give --decimal ',' for one, or --separator ',' for two"
    if spaced and len(set(map(len, tails))) > 1:
        raise InputError(f"{lines.name}: {doubt}")
    notify(f"{doubt}. It is read as one")
