"""Find a table in the first lines of a log, and then its header.

The last of those lines show the separator, and what each column holds. The table starts with the first row that is
like them. The header is the line above it that names its columns best.
"""

import csv
import re
from collections import Counter
from collections.abc import Sequence
from functools import lru_cache
from itertools import chain, islice, takewhile
from typing import NamedTuple

from streamkf.reader.cells import plain, trim
from streamkf.reader.dates import is_stamp
from streamkf.reader.names import is_position, is_time_name, matches
from streamkf.reader.numbers import is_missing, is_number, marks_that_fit, proven_mark
from streamkf.reader.options import ReadOptions

ONE_COLUMN = "\x1f"  # a separator that text does not hold
SEPARATORS = ("\t", ";", ",", "|", ONE_COLUMN, " ")  # on a tie, the one less likely to be there by chance goes first
LINES_JUDGED = 40  # the last lines of the head: beyond any title, and enough to outvote a few odd rows
UNIT_ROWS = 2  # taken for units while no value has come: loggers write the units, and some how each was sampled
_HINT = re.compile(r'"?sep=(.)"?', re.IGNORECASE)
_UNIT = re.compile(
    r"|-|%.*|[(\[].*[)\]]|[°º].*|[-+]?\.?\d.*|[kcmunhMµμ]?(s|m|g|V|A|W|Pa|Hz|bar|N|Nm|Wh|Ah|VA|Ω)|RN|dB\w?"
    r"|\w{1,4}/\w{1,3}(\^?\d)?|(?i:rpm|psi|cfs|ft|feet|lbs?|mph|kph|knots|ohms?|kelvin|fahrenheit)"
    r"|(?i:deg.*|rad|sec|min|pp[mb]|(second|volt|amp|ampere|watt|meter|metre)s?|celsius|percent|[ymdhs]+[-/.:].*)"
)
LOOSE_NUMBER = re.compile(r"(?<![\w^(#-])\d")  # as in "about 12" and "12 kg", but not in "m/s^2" or "ch1"

Row = list[str]


class Layout(NamedTuple):
    separator: str
    names: Row
    """Empty strings where there is no header."""
    units: Row
    header: int | None
    """The header's place among the lines."""
    start: int
    """The place of the first line after the header and the units."""
    sample: list[Row]
    note: str = ""
    """Says so if the names end before the columns do."""
    clocked: bool = False
    """The first column in use is a time, so a row with a word there is no reading."""


def split(line: str, separator: str) -> Row:
    """Return the cells of one line."""
    if '"' not in line:
        return line.split(None if separator == " " else separator)
    try:
        return next(csv.reader([line.strip(" ")], delimiter=separator, skipinitialspace=True))
    except csv.Error:
        return [line]


def is_remark(line: str) -> bool:
    """Say whether a line is blank, a comment or a code fence. A spreadsheet's #N/A and a sensor's #1 are data."""
    text = trim(line)
    return not text or (text.startswith(("#", "//", "```")) and not re.match(r"#(\d|N/A|[A-Z/0]+[!?])", text))


@lru_cache(maxsize=4096)
def is_value(cell: str) -> bool:
    return is_number(cell) or is_stamp(cell)


def is_word(cell: str, options: ReadOptions) -> bool:
    return not is_value(cell) and not is_gap(cell, options)


def rank_separators(body: list[str]) -> list[str]:
    return sorted(SEPARATORS, key=lambda separator: -_share_of_values(body, separator))


def find_layout(lines: list[str], options: ReadOptions) -> Layout:
    """Return the likeliest layout. Its sample is empty if no data row has come yet."""
    hint = _HINT.fullmatch(lines[0].strip(" ")) if lines else None
    stated = options.separator or (hint[1] if hint else None)
    body = [line for line in lines if not is_remark(line)][-LINES_JUDGED:]
    ranked = [stated] if stated else rank_separators(body)
    wanted = [name for name in options.wanted if not is_position(name)]
    if (levels := _levels(lines, ranked[0], options)) and all(matches(name, levels.names) for name in wanted):
        return levels
    if wanted:
        for separator in ranked:
            width = shape(body, separator)[0]
            header = _named_header(lines, separator, wanted, width)
            if header is not None:
                if separator == " " != ranked[0] and (width == 1 or len(split(lines[header], ranked[0])) > 1):
                    continue  # what was asked for is only one word of a name, as "Time" is of "Time (s)"
                if not stated and len(split(lines[header], separator)) == 1:
                    separator = ONE_COLUMN
                return _below(lines, separator, header, options)
    layout = _by_shape(lines, body, ranked[0], options)
    if not stated and layout.header is None and _share_of_values(body, ONE_COLUMN) == _share_of_values(body, ranked[0]):
        # 1,5 is two numbers, unless there is one name above it or the comma is known to be a decimal mark.
        single = _by_shape(lines, body, ONE_COLUMN, options)
        if single.header is not None or options.decimal == ",":
            return single
    return layout


def _share_of_values(body: list[str], separator: str) -> float:
    """The right separator leaves numbers and dates whole, so that they make up most of the text."""
    rows = [split(line, separator) for line in body]
    cut = sum(len(row) > 1 for row in rows)
    if separator != ONE_COLUMN and cut <= (len(rows) / 2 if separator == " " else 0):
        return -1.0
    cells = [cell for row in rows for cell in row if re.search(r"\d", cell)]
    digits = [sum(map(str.isdigit, cell)) for cell in cells]
    share = sum(n for n, cell in zip(digits, cells, strict=True) if is_value(cell)) / max(sum(digits), 1)
    # Spaces also cut up dates and free text, and so find values in any table: they must win clearly.
    return share * (0.6 if separator == " " else 1.0)


def _later_half(rows: list[Row]) -> list[Row]:
    return rows[len(rows) // 2 :]


def _typical_rows(body: list[str], separator: str) -> list[Row]:
    """Details such as "Rate,100" come above the data."""
    return _later_half([row for line in body if _has_value(row := split(line, separator))])


def shape(body: list[str], separator: str) -> tuple[int, list[int]]:
    """Return the usual width of a data row, and the columns that mostly hold values."""
    rows = _typical_rows(body, separator)
    width = max(Counter(map(len, rows)).items(), key=lambda item: (item[1], item[0]), default=[0])[0]
    filled = [[row[i] for row in rows if i < len(row) and not is_missing(row[i])] for i in range(width)]
    return width, [i for i, cells in enumerate(filled) if 2 * sum(map(is_value, cells)) > len(cells)]


def _header_cells(line: str, separator: str) -> Row:
    """NumPy and gnuplot write the header as a comment."""
    return [trim(cell) for cell in split(re.sub(r"^#+ *(?=[^\s,;|#])", "", line), separator)]


def _named_header(lines: list[str], separator: str, wanted: Sequence[str], width: int) -> int | None:
    """Return the line that holds every wanted name. A title may hold them too, but it is narrower than the data."""
    found = []
    for index, line in enumerate(lines):
        names = _header_cells(line, separator)
        if all(matches(name, names) for name in wanted):
            if len(names) >= width:
                return index
            found.append(index)
    return found[-1] if found else None


def _by_shape(lines: list[str], body: list[str], separator: str, options: ReadOptions) -> Layout:
    width, columns = shape(body, separator)
    data = (i for i, line in enumerate(lines) if columns and _is_data(line, separator, columns, options))
    if (first := next(data, len(lines))) == len(lines):  # no data yet: the last line that says anything may head it
        header = max((i for i, line in enumerate(lines) if not is_remark(line)), default=None)
    else:
        # Details may have values where the table has, but they seldom match it in every column.
        usual = {kind for row in _later_half(_typical_rows(body, separator)) for kind in _kinds(row, options)}
        regular = (
            i
            for i in chain([first], islice(data, LINES_JUDGED))
            if _kinds(split(lines[i], separator), options) <= usual
        )
        header = _header_above(lines[: next(regular, first)], separator, width, columns, options)
    if header is not None:
        return _below(lines, separator, header, options)
    sample = _sample(lines[first:], separator)
    blanks = [""] * max([width, *map(len, sample[:1])])
    clocked = bool(sample) and is_stamp(sample[0][0])
    return Layout(separator, blanks, blanks, None, first, sample, clocked=clocked)


def _is_data(line: str, separator: str, columns: list[int], options: ReadOptions) -> bool:
    """Say whether a line is as wide as the data, and has a value in the leftmost column of values that it fills."""
    if is_remark(line) or len(row := split(line, separator)) <= columns[-1]:
        return False
    cells = [row[i] for i in columns if not is_gap(row[i], options)]
    return is_value(cells[0]) if cells else any(trim(row[i]) not in ("", "-") for i in columns)


def _kinds(row: Row, options: ReadOptions) -> set[tuple[int, bool, bool]]:
    return {(i, is_value(cell), is_number(cell)) for i, cell in enumerate(row) if not is_gap(cell, options)}


def _header_above(lines: list[str], separator: str, width: int, columns: list[int], options: ReadOptions) -> int | None:
    """Return the nearest line that names the columns of values. Above units or the like, a better one may stand."""
    header, best = None, (False, -1)
    for index, line in reversed(list(enumerate(lines))):
        cells = _header_cells(line, separator)
        padded = cells + [""] * width
        heads = [padded[i] for i in columns if i or padded[0] or len(columns) == 1]  # an index often has no name
        names = {name for name in heads if not (_UNIT.fullmatch(name) or (width == 1 and LOOSE_NUMBER.search(name)))}
        timed = any(map(is_time_name, names)) and not _has_value(heads)
        commented = line.startswith("#") and len(cells) == width and (header is None or width > 1)
        # Right above the data, two names make a header. Higher up, so few are those of groups of columns.
        enough = timed or 2 * len(names) > len(heads) or (index == len(lines) - 1 and len(names) > 1)
        blanks_fit = separator != " " and len(cells) >= width and enough
        if (all(heads) or blanks_fit) and (commented or not is_remark(line)) and not _HINT.fullmatch(line):
            if header is None and _is_data(line, separator, columns, options):
                continue
            if (timed, len(names)) > best:
                header, best = index, (timed, len(names))
            # Units, repeats, blanks and values all speak against a header. Of two names, one may be like a unit.
            if len(names) >= len(heads) - (len(set(heads)) == len(heads) == 2) and not _has_value(cells):
                break
        elif header is not None:
            break
    if header is None and lines and separator != " " and not is_remark(lines[-1]):
        # Several names, but too few: decimal commas may have split the rows below, which must not pass unnoticed.
        cells = _header_cells(lines[-1], separator)
        cells = cells[: _filled_width(cells)]
        if len(cells) > 1 and all(cells) and not _has_value(cells):
            return len(lines) - 1
    return header


def _has_value(row: Row) -> bool:
    return any(map(is_value, row))


def is_label(cell: str, options: ReadOptions) -> bool:
    """Say whether a cell is a word such as "Average", which cannot be a spoilt number or stamp."""
    return is_word(cell, options) and not re.search(r"\d", cell)


def is_gap(cell: str, options: ReadOptions) -> bool:
    return is_missing(cell) or plain(cell).lower() in (plain(value).lower() for value in options.missing)


def _below(lines: list[str], separator: str, header: int, options: ReadOptions) -> Layout:
    """Return the layout under a header. Rows of units, widths or limits may stand between it and the data."""
    names = _header_cells(lines[header], separator)
    after = [i for i in range(header + 1, len(lines)) if not is_remark(lines[i])]
    valued = shape([lines[i] for i in after[:LINES_JUDGED]], separator)[1]
    columns = valued or [i for name in options.columns for i in matches(name, names)] or range(len(names))
    rows = [[*map(trim, split(lines[i], separator)), *[""] * len(names)] for i in after[:LINES_JUDGED]]
    left = next((i for i, name in enumerate(names) if name or any(row[i] for row in rows)), 0)
    clocked = left in valued and (is_time_name(names[left]) or any(is_stamp(row[left]) for row in rows))
    units, start = [""] * len(names), header + 1
    # A dash is a column without a unit, unless the rows below use it for a missing value.
    dashes = sum("-" in map(trim, split(lines[i], separator)) for i in after)
    for index, row in zip(after, rows if valued else rows[:UNIT_ROWS], strict=False):
        cells = [row[i] for i in columns if i < len(row)]
        labels = [cell for cell in cells if not is_gap(cell, options) or (cell == "-" and dashes == 1)]
        spoilt = len(valued) < 2 and (_has_value(row) or any(map(LOOSE_NUMBER.search, labels)))
        if (spoilt or not labels or _has_value(cells)) and not (clocked and is_label(row[left], options)):
            break
        units, start = (units if any(units) else row[: len(names)]), index + 1
    sample = _sample(lines[start:], separator)
    return _widened(Layout(separator, names, units, header, start, sample, clocked=clocked), lines, options)


def _widened(layout: Layout, lines: list[str], options: ReadOptions) -> Layout:
    """Add columns that the header does not name, unless the separator may have cut a value or a text in two."""
    separator, names = layout.separator, layout.names[: _filled_width(layout.names)]
    rows = [row for row in layout.sample[:LINES_JUDGED] if _has_value(row)]
    widths = Counter(map(_filled_width, rows))
    width = max(widths, key=widths.__getitem__, default=0)
    if width <= len(names) or max(map(len, rows)) <= len(layout.names):
        return layout
    if any(is_word(cell, options) for row in rows for cell in row[1:]):
        return layout
    mark = options.decimal or proven_mark(cell for row in rows for cell in row)

    def one_value(text: str) -> bool:
        return mark in marks_that_fit(plain(text)) or is_stamp(text) if mark else is_value(text)

    full = [row for row in rows if len(row) >= width]
    if any(all(one_value(separator.join(row[i : i + 2])) for row in full) for i in range(width - 1)):
        return layout
    extra = [""] * (width - len(names))
    if len(extra) == 1 and re.match(r'"\d+".[^"]', lines[layout.start]):  # R writes its rows' numbers so
        return layout._replace(names=extra + names, units=extra + layout.units)
    note = f"the header names {len(names)} of {width} columns. The names go to the first, and the rest go by number"
    return layout._replace(names=names + extra, units=(layout.units + extra)[:width], note=note)


def _levels(lines: list[str], separator: str, options: ReadOptions) -> Layout | None:
    """Return the layout of pandas' header of several levels, under which the index's name has a row to itself."""
    rows = [(i, _header_cells(line, separator)) for i, line in enumerate(lines[:LINES_JUDGED]) if not is_remark(line)]
    first = next((k for k, (_, row) in enumerate(rows) if len(row) > 1 and all(map(is_value, row[:2]))), 0)
    if first < 3 or not (index := rows[first - 1][1])[0] or any(index[1:]):
        return None
    width = _filled_width(rows[first][1])

    def is_level(row: Row) -> bool:
        return len(row) == width - 1 and bool(row[0]) and all(is_word(cell, options) for cell in filter(None, row))

    levels = list(takewhile(is_level, (row[1:width] for _, row in reversed(rows[: first - 1]))))[::-1]
    if len(levels) < 2 or is_value(index[0]):
        return None
    distinct = next((level for level in levels if len(set(level) - {""}) == len(level)), None)
    names = [index[0], *(distinct or (" ".join(name).strip() for name in zip(*levels, strict=True)))]
    header, start = rows[first - 1 - len(levels)][0], rows[first - 1][0] + 1
    return Layout(separator, names, [""] * width, header, start, _sample(lines[start:], separator))


def _filled_width(row: Row) -> int:
    return max((i + 1 for i, cell in enumerate(row) if trim(cell)), default=0)


def _sample(lines: list[str], separator: str) -> list[Row]:
    return [split(line, separator) for line in lines if not is_remark(line)]
