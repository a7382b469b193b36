"""The one reader of logs, for `streamkf filter` and `streamkf send`.

Bytes become `lines`; `layout` with `delimited`, or `json_lines`, makes columns of `cells` from them;
`numbers` and `times` turn those into arrays; and `log` ties the steps together.
"""

from streamkf.reader.log import Block, LogReader
from streamkf.reader.options import ReadOptions

__all__ = ["Block", "LogReader", "ReadOptions"]
