"""Everything that a filter remembers. Each part is declared in the module that owns it.

Sizes: n states, m channels, p inputs, b blocks, and w rows in the window. A block is a part of the model that shares no
state with the rest, such as one axis of a tracker. Within one, n and m are its own: d of its n states are the model's,
and the rest are lasting sensor errors. It has k sources of noise, g of them in the model, and K parameters.

`system`, `settings` and `plant` follow from the model and the options, and `core/setup.py` writes them. `work`,
`transition`, `riccati` and `probes` are scratch. `trace` and `smoother` have no room except in a smoother's filter,
and the parts from `probes` on have none except for a nonlinear model. All other parts are saved.
"""

from typing import ClassVar, Self

from streamkf.kernels.algebra.riccati import Riccati
from streamkf.kernels.bank.adoption import Tenure
from streamkf.kernels.bank.filters import Filters, Scratch
from streamkf.kernels.bank.hypotheses import Weights
from streamkf.kernels.bank.mixing import Rates
from streamkf.kernels.bank.sizes import ORDER, Sizes
from streamkf.kernels.bank.transition import Transition
from streamkf.kernels.bank.update import Progress
from streamkf.kernels.compiler.record import Array, Record, Wholes, compile_record, lanes, padded, part, real, whole
from streamkf.kernels.compiler.simd import LANES, Lanes
from streamkf.kernels.events import Counters, Events
from streamkf.kernels.handover import Form, Standing
from streamkf.kernels.learning.covariance import Covariance
from streamkf.kernels.learning.descent import Learner
from streamkf.kernels.learning.figures import Figures
from streamkf.kernels.learning.guard import Gain
from streamkf.kernels.learning.learn import Bars
from streamkf.kernels.learning.scoring import Noise
from streamkf.kernels.learning.sensitivity import Sensitivity
from streamkf.kernels.learning.sentinel import Sentinel
from streamkf.kernels.learning.window import Rows, Window, rows_in_use
from streamkf.kernels.nonlinear.divergence import Divergence
from streamkf.kernels.nonlinear.extended import Survey
from streamkf.kernels.nonlinear.tangent import Probes, Tangent
from streamkf.kernels.smoothing.linear import Smoother
from streamkf.kernels.smoothing.trace import Trace, trace_sizes
from streamkf.kernels.tracking.bars import Floor
from streamkf.kernels.tracking.clock import Clock
from streamkf.kernels.tracking.constant import Track
from streamkf.kernels.tracking.readings import Readings
from streamkf.kernels.tracking.unwinding import Unwinding


def memory_sizes(n: int, m: int, p: int, b: int) -> dict[str, int]:
    """Return the sizes of a `Memory`, but for those of its window."""
    return {"n": n, "m": m, "p": p, "b": b, "m + n": m + n, "lags": 8, "stamps": 32, "events": 16, "orders": 9}


def block_sizes(d: int, m: int, p: int, g: int, errors: int) -> dict[str, int]:
    """Return the sizes of a `Block`, but for those that only a smoother needs."""
    sizes = {"d": d, "n": d + errors, "m": m, "p": p, "g": g, "k": g + errors, "K": g + m + 2 * errors}
    return sizes | {"lanes": LANES, "one": 1, "order": ORDER, "marks": 1 + 3 * m}


def trace_room(sizes: dict[str, int]) -> dict[str, int]:
    """Return the further sizes of a smoother's `Block`. In any other they are 0."""
    head = trace_sizes(sizes["n"], sizes["m"], sizes["p"], sizes["k"])[0]
    return {"head": head, "s": sizes["n"], "traced_m": sizes["m"], "traced_k": sizes["k"]}


class System(Record):
    """The model."""

    A: Array = padded("n", "n")
    At: Array = padded("n", "n")
    H: Array = padded("m", "n")
    Ht: Array = padded("n", "m")
    Bt: Array = padded("p", "n")
    dt: float = real()
    continuous: int = whole()  # the model knows how it moves over any time
    rest: Array = padded("m", "n")  # row j: the quietest state that reads 1 on channel j
    still: Wholes = whole("m")  # that state stays as it is
    state_block: Wholes = whole("n")
    channel_block: Wholes = whole("m")
    redundant: Wholes = whole("b")  # some channel of the block only repeats what its others measure


class Settings(Record):
    """The options."""

    learns_gain: int = whole()
    learns_cov: int = whole()
    laddered: int = whole()
    gated: int = whole()
    judging: int = whole()  # there is any hypothesis to weigh against calm
    crowding: float = real()  # what the model's size adds to the sentinel's threshold
    may_fix: int = whole()  # a constant gain can serve this stream
    error_bars: int = whole()
    traced: int = whole()  # every answer goes on with the blocks' traces, for a smoother
    nonlinear: int = whole()  # Python works out each sample's time, A and H beforehand
    timing: int = whole()
    hop: int = whole()  # 0: chosen by the learner
    plain_batch: int = whole()  # trajectories in one of the paper's steps; 0 with the default learner
    forgetting: float = real()
    radius: float = real()  # 1 - margin
    fading: float = real()  # the factor on P in each period, which keeps the bank within `margin` and `follow_within`
    low: Array = real("m")  # the range of readings that can be right
    high: Array = real("m")
    unwinds: int = whole()  # some channel is an angle or a counter
    wrap: Array = real("m")  # an angle's period, or 0
    counter: Wholes = whole("m")


class Work(Record):
    """The sample in hand, and scratch space. Kernels bind scratch to an equation's letter before they use it."""

    y: Array = padded("m")
    present: Wholes = whole("m")
    H: Array = padded("m", "n")  # this sample's own,
    own_H: int = whole()  # if it brought one
    offset: Array = real("m")  # what is then read at x = 0
    e: Array = padded("m")  # the innovation, 0 where not present
    z: Array = padded("m")  # the same, whitened
    variance: Array = real("m")  # the diagonal of F, the innovation's covariance
    W: Array = padded("m", "m")  # F⁻¹ = Wᵀ W on the channels present
    HD: Array = padded("m", "n")
    Gt: Array = padded("m", "n")  # this sample's gain
    error: Array = real("n")  # the variance of x(t|t)
    Lt: Array = padded("m", "n")  # a candidate for the guard
    Kt: Array = padded("m", "n")
    score: Array = padded("m", "n")  # the window's: (d log-likelihood / dL) S⁻¹, transposed
    information: Array = padded("n", "n")  # the window's
    step: Array = padded("m", "n")
    per_block: Array = real("b")
    n1: Array = padded("n")
    n2: Array = padded("n")
    m1: Array = padded("m")
    nn1: Array = padded("n", "n")
    nn2: Array = padded("n", "n")
    nn3: Array = padded("n", "n")
    mn1: Array = padded("m", "n")
    mn2: Array = padded("m", "n")
    mm1: Array = padded("m", "m")
    mm2: Array = padded("m", "m")
    paused: int = whole()  # Python has something to do before the next sample
    request: int = whole()  # what Python asks for in place of samples,
    argument: float = real()  # and with what


class Plant(Record):
    """A block's share of the model. Time is in periods."""

    number: int = whole()
    states: Wholes = whole("d")
    channels: Wholes = whole("m")
    At: Array = padded("n", "n")  # of dx/dt = A x + B u + G w if the model is continuous, and of one period if not
    identity: Array = padded("n", "n")
    Bt: Array = padded("p", "n")
    Gt: Array = padded("g", "n")
    speed: float = real()  # a continuous A's largest eigenvalue, in size
    terms: int = whole()  # how many its exponential series needs, or 0 for a discrete model
    U: Array = real("g", "d", "d")  # each source's Q over one period, for q = 1
    H: Array = real("m", "d")
    sensors: Array = padded("m", "K")  # row j has a 1 at the parameter that is channel j's r
    rest: Array = real("m", "d")
    reach: Array = real("m")  # the squared length of each row of H
    vague: Array = real("d")  # variances that say "unknown", for a sensor variance of 1
    ladder: Array = lanes("g")  # each rung's q, for the same
    bounded: int = whole()  # by `smooth_over`,
    most: Array = real("g")  # to this q
    white: Lanes = lanes()  # each filter's sensor noise, over calm's
    role: Wholes = whole("g")
    lasting: int = whole()  # some source enters a state that does not decay
    wanders: int = whole()  # a counter's total has noise of its own, beside its rate's
    walks: int = whole()  # the model's own noise can move what is read as a walk does
    regression: int = whole()  # every sample brings its H, whose columns have any units
    nonlinear: int = whole()  # then `most` is the q above which the prior leans down
    averaged: float = real()  # periods over which readings are averaged before they are used


class Block(Record):
    """One block's bank of filters, and the noise that it learns."""

    usual: ClassVar = block_sizes(d=2, m=1, p=0, g=1, errors=0)  # one axis of a tracker
    usual_with_room: ClassVar = usual | trace_room(usual)
    plant: Plant = part(Plant)
    transition: Transition = part(Transition)
    filters: Filters = part(Filters)
    work: Scratch = part(Scratch)
    weights: Weights = part(Weights)
    rates: Rates = part(Rates)
    sizes: Sizes = part(Sizes)
    tenure: Tenure = part(Tenure)
    progress: Progress = part(Progress)
    noise: Noise = part(Noise)
    sensitivity: Sensitivity = part(Sensitivity)
    standing: Standing = part(Standing)
    riccati: Riccati = part(Riccati)
    trace: Trace = part(Trace)
    smoother: Smoother = part(Smoother)


class Memory(Record):
    """One filter. Kernels call it `f`, and get its blocks with `child`."""

    child_type = Block
    usual: ClassVar = memory_sizes(n=2, m=1, p=0, b=1)
    system: System = part(System)
    settings: Settings = part(Settings)
    work: Work = part(Work)
    clock: Clock = part(Clock)
    readings: Readings = part(Readings)
    unwinding: Unwinding = part(Unwinding)
    track: Track = part(Track)
    form: Form = part(Form)
    gain: Gain = part(Gain)
    covariance: Covariance = part(Covariance)
    learner: Learner = part(Learner)
    sentinel: Sentinel = part(Sentinel)
    figures: Figures = part(Figures)
    bars: Bars = part(Bars)
    floor: Floor = part(Floor)
    counters: Counters = part(Counters)
    events: Events = part(Events)
    window: Window = part(Window)
    rows: Rows = part(Rows)
    probes: Probes = part(Probes)
    tangent: Tangent = part(Tangent)
    survey: Survey = part(Survey)
    divergence: Divergence = part(Divergence)

    def take(self, other: Self) -> None:
        """Become a copy of a filter with the same layout."""
        super().take(other)
        if self.window.rows:
            for own, theirs in zip(rows_in_use(self).values(), rows_in_use(other).values(), strict=True):
                own[...] = theirs


compile_record(Block)
attach = compile_record(Memory)
