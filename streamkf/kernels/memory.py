"""Everything that a filter remembers.

Sizes: n states, m channels, p inputs, b independent blocks, s shapes of process noise in the ladder, w rows in the
window. `system`, `settings` and `work` follow from the model and the options. The other parts are saved, in this
order: to change them is to change the saved format (see `core/saved.py`).
"""

from typing import Any

from numpy.typing import NDArray

from streamkf.core.arrays import Array
from streamkf.kernels.compiler.record import Record, compile_record, lanes, padded, part, real, whole

Wholes = NDArray[Any]
FIXED_SIZES = {"lags": 8, "stamps": 32, "events": 16, "sides": 2}


class System(Record):
    """The model, and what is worked out from it once."""

    A: Array = padded("n", "n")
    At: Array = padded("n", "n")
    H: Array = padded("m", "n")
    Ht: Array = padded("n", "m")
    Bt: Array = padded("p", "n")
    dt: float = real()
    untuned: Array = padded("m", "n")  # Kt for Q = I, R = I: a gain known to be stable
    rest: Array = padded("m", "n")  # row j: the quietest state that reads 1 on channel j
    vague: Array = real("n")  # variances that say "unknown", for a block of scale 1
    reach: Array = real("m")  # the squared length of each row of H
    state_block: Wholes = whole("n")
    channel_block: Wholes = whole("m")
    members: Wholes = whole("b", "widest")  # each block's states
    redundant: Wholes = whole("b")  # some channel of the block only repeats what its others measure
    size: Wholes = whole("b")  # how many those are
    shapes: Wholes = whole("b")  # how many shapes each block's ladder has
    q: Array = lanes("s", "n")  # the ladder: each rung's diagonal of Q
    handicap: Array = real("b", "rungs")  # -2 log of each rung's prior chance
    trial_length: Array = real("rungs")  # samples after which gradient steps do better than this rung's neighbours


class Settings(Record):
    """The options."""

    learns_gain: int = whole()
    learns_cov: int = whole()
    laddered: int = whole()
    gated: int = whole()
    error_bars: int = whole()
    hop: int = whole()  # 0: chosen by the learner
    plain_batch: int = whole()  # trajectories in one of the paper's steps; 0 with the default learner
    forgetting: float = real()
    radius: float = real()  # 1 - margin


class Work(Record):
    """The sample in hand, and scratch space. Nothing here outlives a sample."""

    y: Array = padded("m")
    present: Wholes = whole("m")
    e: Array = padded("m")  # the innovation, 0 where not present
    z: Array = padded("m")  # the same, whitened
    variance: Array = real("m")  # the diagonal of F, the innovation's covariance
    W: Array = padded("m", "m")  # F⁻¹ = Wᵀ W on the channels present
    HD: Array = padded("m", "n")
    Gt: Array = padded("m", "n")  # this sample's gain
    excess: Array = real("n")  # the variance of x(t|t), less that of the steady x(t|t-1)
    Lt: Array = padded("m", "n")  # a candidate for the guard
    Kt: Array = padded("m", "n")
    score: Array = padded("m", "n")  # the window's: (d log-likelihood / dL) S⁻¹, transposed
    information: Array = padded("n", "n")  # the window's
    step: Array = padded("m", "n")
    At: Array = padded("n", "n")  # a Riccati equation: A, H, q and r, with its solution P and S
    H: Array = padded("m", "n")
    q: Array = real("n")
    r: Array = real("m")
    P: Array = padded("n", "n")
    S: Array = padded("m", "m")
    factor: Array = real("b")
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
    column: Array = lanes("widest")
    square: Array = lanes("widest", "widest")
    paused: int = whole()  # Python has something to do before the next sample


class Track(Record):
    """The estimate."""

    x: Array = padded("n")  # x(t+1|t)
    filtered: Array = padded("n")  # x(t|t)
    u: Array = padded("p")  # the input that is held
    D: Array = padded("n", "n")  # the error covariance in excess of the steady state
    steady: int = whole()  # D is zero
    idle: int = whole()  # periods since any channel was used
    silent: Wholes = whole("b")  # the same for each block
    lost: Wholes = whole("b")  # the block starts afresh at its next sample
    blind: Wholes = whole("m")  # samples still needed before the channel's prediction means anything


class Gain(Record):
    """The live gain. Only the guard writes here."""

    Lt: Array = padded("m", "n")
    Kt: Array = padded("m", "n")
    closed: Array = padded("n", "n")  # A - L H
    Y: Array = padded("n", "n")  # Y = closedᵀ Y closed + Hᵀ S⁻¹ H
    decay: float = real()  # about -log ρ(closed)


class Spread(Record):
    """The innovation covariance S = C Cᵀ."""

    C: Array = padded("m", "m")
    S: Array = padded("m", "m")
    Wt: Array = padded("m", "m")  # C⁻¹, transposed
    WH: Array = padded("m", "n")  # C⁻¹ H
    scale: Array = real("b")  # what S is, for each block, as a multiple of the model's own units
    coarsest: Array = real("b")  # the same for its least precise channel
    evidence: Array = real("m")  # the number of samples behind each channel's variance
    warming: Wholes = whole("m")  # samples still needed before that variance is trusted
    last: Array = real("m")  # the last reading
    level: Array = real("m")  # the last that was used
    quantum: Array = real("m")  # the smallest change between two readings
    repeats: Array = real("m")  # the recent share of readings that did not change
    moving: Array = real("m")  # readings in a row that did
    surprise: Array = real("m")  # -log of the chance of the present run of repeats
    sparse: Array = real("m")  # the recent mean of S / F: below 1 where readings come after gaps
    heard: Wholes = whole("m")  # the sample at which the channel was last used


class Gate(Record):
    """Outlier rejection, channel by channel."""

    unusual: Array = real("m")  # the |z| beyond which an error is a suspect
    trust: Array = real("m")  # suspects that proved real, less those that did not, with a fading memory
    largest: Array = real("m")  # the largest error that proved real
    run: Wholes = whole("m")  # rejections in a row
    total: Array = real("m")  # the sums of their errors, of those errors' sizes, and of their squares
    sizes: Array = real("m")
    squares: Array = real("m")
    shifted: Array = real("m")  # the sample count up to which a further step is no mere step
    suspect: Array = real("m")  # the error that awaits a verdict, or 0
    taken: Array = real("m")  # how far that error has moved the channel's prediction


class Learner(Record):
    """How much is known about the gain."""

    information: Array = padded("n", "n")  # about L: this ⊗ S
    evidence: Array = real("b")  # the same, as a number of samples
    linked: Array = real("b")  # samples since the block's links to other blocks were last cut
    anchor: Array = padded("m", "n")  # the prior's Kt: the last seed
    variance: Array = real("n")  # the seed's error variances
    prior: Array = real("n")  # the prior's variance of each row of K C
    forgotten: Array = real("b")  # the share of the evidence dropped since the last step
    drift: Array = padded("m", "n")  # recent steps of Lt, summed
    activity: Array = real("b")  # information in one sample about the gain's size; about half its bandwidth
    exact: Wholes = whole("m")  # the channel's own noise is too small to be told from none
    plain_sum: Array = padded("m", "n")  # the paper's gradients, transposed and summed
    plain_count: int = whole()


class Watch(Record):
    """Change detectors, and the running figures behind the verdict."""

    louder: Array = real("m")  # CUSUM for a doubled variance
    louder_length: Array = real("m")
    quieter: Array = real("m")  # CUSUM for a halved variance
    quieter_length: Array = real("m")
    misfit: Array = real("b", "sides")  # CUSUMs for a gain that is too high, and one that is too low
    former: Array = real("m")  # a settled variance from before a fresh start, or 0
    calm: Array = real("b")  # samples since the block's last change
    unrest: Array = real("b")  # recent changes, counted with a fading memory
    count: Array = real("m")  # fading sums of 1, z² and z(t) z(t - lag)
    energy: Array = real("m")
    products: Array = padded("m", "lags")


class Trial(Record):
    """The contest between each block's live gain and its ladder."""

    wanted: Wholes = whole("b")
    running: Wholes = whole("b")
    seeding: Wholes = whole("b")  # the live gain is itself only a seed, with no claim to stay
    scale: Array = real("b")  # the block's scale when its gain was last seeded or upheld
    adopted: Wholes = whole("b")  # the rung last taken in this trial, or -1
    age: Wholes = whole("b")  # samples seen on the slowest channel
    round_end: Wholes = whole("b")
    r: Array = real("m")  # the rungs' diagonal of R; 0 for a channel that takes no part
    rows: Wholes = whole("b")  # samples seen on any channel
    seen: Wholes = whole("m")  # samples seen on each
    count: Array = real("m")  # this round's samples
    live_squares: Array = real("m")  # the live filter's sums, as in `Rungs`
    live_log: Array = real("m")


class Rungs(Record):
    """Every rung's Kalman filter and score. Saved only while a trial runs."""

    x: Array = lanes("s", "n")
    P: Array = lanes("s", "n", "widest")  # row i, against the states of i's block
    squares: Array = lanes("s", "m")  # this round's sum of e² / F
    product: Array = lanes("s", "m")  # a running product of F / r, emptied into `log` before it overflows
    log: Array = real("s", "m", "rungs")
    cost: Array = real("s", "b", "rungs")  # -2 log-likelihood over the trial
    lead: Array = real("s", "b", "rungs")  # how much lower that is than the live gain's


class Window(Record):
    """The sliding window. Only rows in use are saved."""

    rows: int = whole()
    old: int = whole()  # leading rows that have already counted in a step
    detailed: int = whole()  # leading rows whose W and Gt are filled in; the rest were at the steady gain
    hop: int = whole()  # new rows that the next step waits for
    spoiled: int = whole()  # a new row was whitened by a variance not yet known
    seen: Array = real("m")  # new rows in which each channel was present


class Rows(Record):
    """The window's contents."""

    z: Array = real("m", "w")
    W: Array = real("w", "m", "m")
    Gt: Array = real("w", "m", "n")


class Clock(Record):
    """Time stamps and sample counters."""

    source: int = whole()
    last: float = real()  # the newest accepted stamp
    phase: float = real()  # where the sampling grid stands, in periods after that stamp
    agility: float = real()  # how quickly the grid follows the stamps
    offset: float = real()  # the last stamp's distance from the grid, in periods
    jitter: float = real()  # the mean of that distance
    jump: float = real()  # the periods that the last accepted stamp moved on
    strays: int = whole()  # late stamps in a row that follow each other
    stray: float = real()
    surveyed: int = whole()  # stamps in the survey of the period; -1 once a mismatch has been reported
    survey_last: float = real()
    intervals: Array = real("stamps")  # sorted


class Counters(Record):
    """See `Stats`."""

    samples: int = whole()
    updates: int = whole()
    rejected_updates: int = whole()
    outliers: int = whole()
    missing: int = whole()
    late: int = whole()
    changes: int = whole()
    restarts: int = whole()


class Events(Record):
    """A ring of the newest events."""

    written: int = whole()
    read: int = whole()
    kind: Wholes = whole("events")
    sample: Wholes = whole("events")
    channel: Wholes = whole("events")
    value: Array = real("events")


class Bars(Record):
    """The steady part of the error bars, which Python works out when the gain or S has moved."""

    variance: Array = real("n")  # the diagonal of P(t|t)
    Kt: Array = padded("m", "n")  # the K and diag S for which it was worked out
    S: Array = real("m")
    stale: int = whole()


class Memory(Record):
    """One filter. Kernels call it `f`."""

    system: System = part(System)
    settings: Settings = part(Settings)
    work: Work = part(Work)
    track: Track = part(Track)
    gain: Gain = part(Gain)
    spread: Spread = part(Spread)
    gate: Gate = part(Gate)
    learner: Learner = part(Learner)
    watch: Watch = part(Watch)
    trial: Trial = part(Trial)
    window: Window = part(Window)
    clock: Clock = part(Clock)
    counters: Counters = part(Counters)
    events: Events = part(Events)
    bars: Bars = part(Bars)
    rungs: Rungs = part(Rungs)
    rows: Rows = part(Rows)


attach = compile_record(Memory)
