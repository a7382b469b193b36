"""The one reader of logs, for `streamkf filter` and `streamkf send`.

Bytes become `lines`, through `packed` if they are not plain text. `opening` finds what kind of table they hold, and
`delimited` or `records` makes columns of `cells` from it. `default_columns` picks the measurements, `numbers` and
`times` turn cells into arrays, and `log` ties the steps together.
"""

from streamkf.reader.block import Block
from streamkf.reader.log import LogReader
from streamkf.reader.options import ReadOptions
from streamkf.support.old_paths import keep_old_paths

__all__ = ["Block", "LogReader", "ReadOptions"]

keep_old_paths(__name__, {"choice": "default_columns", "order": "newest_first", "parts": "date_parts"})
