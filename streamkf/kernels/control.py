"""What Python asks of the kernels between samples."""

from streamkf.kernels.algebra.linalg import clear
from streamkf.kernels.bank.doze import copy_calm, make_calm, rouse
from streamkf.kernels.bank.ladder import set_ladder
from streamkf.kernels.bank.update import lose, start_block
from streamkf.kernels.compiler.jit import kernel
from streamkf.kernels.compiler.record import child
from streamkf.kernels.handover import ESTABLISHED, outdate, release
from streamkf.kernels.learning.adjoint import window_score
from streamkf.kernels.learning.covariance import set_root
from streamkf.kernels.learning.descent import find_exact_channels
from streamkf.kernels.learning.guard import admit, reject
from streamkf.kernels.learning.scoring import drop_evidence, guess_noise
from streamkf.kernels.learning.window import slide
from streamkf.kernels.memory import Memory
from streamkf.kernels.seeding import anchor, seed, solve_steady

START, CONFIGURE, PROPOSE, TRUST, RELEASE, RECONSIDER, PUBLISH, RICCATI, SCORE, FORGET = range(1, 11)


@kernel
def control(f: Memory, request: int, argument: float) -> bool:
    """Carry out one request. Return whether it succeeded.

    START       start every bank from nothing
    CONFIGURE   derive everything from a new C or new settings, and empty the window
    PROPOSE     offer `work.Lt` and `work.Kt` to the guard
    TRUST       go on from the constant gain and the noise that Python has fitted to it, worth `argument` samples
    RELEASE     let the banks answer
    RECONSIDER  act as on a change of noise
    PUBLISH     bring the constant gain, S and the prediction up to date with the banks, and change nothing else
    RICCATI     solve for the steady state of block number `argument`
    SCORE       find the window's score, for checks against a reference
    FORGET      let the banks answer, as calm ones that have never had a state
    """
    if request == RICCATI:
        return solve_steady(f, child(f, int(argument))) > 0
    if request == SCORE:
        window_score(f)
        return True
    if request == PROPOSE and not admit(f, 0.0):
        reject(f)
        return False
    if request == CONFIGURE:
        set_root(f, f.covariance.C)
    if f.form.fixed and (request in (RELEASE, FORGET) or (request == RECONSIDER and f.settings.laddered)):
        release(f, f.track.filtered)
    for b in range(len(f.learner.evidence)):
        block = child(f, b)
        if request in (RELEASE, TRUST):
            rouse(f, block)
        if request == START:
            guess_noise(block)
            start_block(f, block)
        elif request == TRUST:
            block.progress.adopted, block.transition.periods = True, 0.0
            drop_evidence(block, 0.0)
            set_ladder(block)
            make_calm(f, block)
            solve_steady(f, block)
            anchor(f, b, argument)
            if block.progress.lost:
                lose(f, block)
        elif request == FORGET:
            lose(f, block)
            block.progress.begun = block.progress.ahead = False
            if block.progress.adopted:
                copy_calm(block)
                make_calm(f, block)
        elif request == RECONSIDER:
            drop_evidence(block, min(ESTABLISHED / block.noise.evidence, 1.0) / 4)
            outdate(f, b)
        elif request == PUBLISH and not solve_steady(f, block):
            block.standing.stale_gain = block.standing.stale_cov = False
            clear(block.riccati.P)
    if request == PUBLISH:
        return seed(f)
    find_exact_channels(f)
    slide(f, False, f.window.detailed)
    return True
