"""What Python asks of the kernels between samples. One entry serves all, since each entry is compiled on its own."""

from streamkf.core.arrays import Array
from streamkf.kernels.algebra.riccati import solve_riccati
from streamkf.kernels.compiler.jit import entry
from streamkf.kernels.learning.adjoint import window_score
from streamkf.kernels.learning.changes import reconsider
from streamkf.kernels.learning.descent import find_exact_channels
from streamkf.kernels.learning.guard import admit, reject
from streamkf.kernels.learning.seed import trust_gain
from streamkf.kernels.learning.spread import refresh
from streamkf.kernels.learning.window import slide
from streamkf.kernels.memory import attach
from streamkf.kernels.tracking.gate import set_thresholds

CONFIGURE, PROPOSE, TRUST, RECONSIDER, RICCATI, SCORE = range(6)


@entry
def control(buffer: Array, request: int, samples: float) -> bool:
    """Carry out one request. Return whether it succeeded.

    CONFIGURE   derive everything from a new C or new settings, and empty the window
    PROPOSE     offer `work.Lt` and `work.Kt` to the guard
    TRUST       start learning from the live gain, as if it came from this many samples
    RECONSIDER  act as on a change of noise
    RICCATI     solve the equation in `work`
    SCORE       find the window's score, for checks against a reference
    """
    f = attach(buffer)
    if request == RICCATI:
        return solve_riccati(f)
    if request == SCORE:
        window_score(f)
        return True
    if request == PROPOSE and not admit(f, 0.0):
        reject(f)
        return False
    if request == CONFIGURE:
        refresh(f)
        set_thresholds(f)
    for b in range(len(f.system.size)):
        if request == TRUST:
            trust_gain(f, b, samples)
        if request == RECONSIDER:
            reconsider(f, b)
    find_exact_channels(f)
    slide(f, False, f.window.detailed)
    return True
