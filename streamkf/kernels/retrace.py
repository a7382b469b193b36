"""The smoother's entry. It is compiled when the first log is smoothed."""

from streamkf.kernels.compiler.jit import Entry
from streamkf.kernels.compiler.record import Array, child
from streamkf.kernels.memory import attach
from streamkf.kernels.smoothing.hindsight import look_back
from streamkf.kernels.smoothing.linear import go_back, go_forward

LOOK_BACK, FORWARD, BACKWARD = range(3)


def _retrace(buffer: Array, given: Array, out: Array) -> int:
    """Carry out `work.request` for the block numbered `work.argument`.

    LOOK_BACK   from traced answers to notes
    FORWARD     from notes to a tape
    BACKWARD    along those notes and their tape, writing the smoothed estimates on it
    """
    f = attach(buffer)
    request, block, f.work.request = f.work.request, child(f, int(f.work.argument)), 0
    if request == LOOK_BACK:
        look_back(block, given, out)
    elif request == FORWARD:
        go_forward(block, given, out)
    else:
        go_back(block, given, out)
    return len(out)


retrace = Entry(_retrace)
