"""The verdict on a nonlinear model's filter: that on any other, unless it has diverged."""

from dataclasses import replace

from streamkf.filtering import diagnosis
from streamkf.kernels.memory import Memory
from streamkf.nonlinear.stepper import Stepper
from streamkf.results import Diagnosis

MISSED = 0.4  # of the recent readings: see `kernels/nonlinear/divergence.py`
FAILURES = 3  # samples in a row
_REMEDY = "Check move and read, their signs and units, and that start is within start_std of the truth."


def diagnose(f: Memory, stepper: Stepper) -> Diagnosis:
    """Judge the filter, and the calls of its functions."""
    found, own = diagnosis.diagnose(f), f.divergence
    if stepper.failures >= FAILURES:
        advice = f"The last {stepper.failures} samples were refused, so the estimate stands still: {stepper.failure}."
    elif own.missed.max() > MISSED:
        advice = f"The filter has diverged: its predictions are far from channel {own.missed.argmax()}. {_REMEDY}"
    elif found.cause == "missing dynamics":
        return replace(found, advice=f"{found.advice.partition('. ')[0]}. {_REMEDY}")
    else:
        return found
    return replace(found, verdict="model does not fit", usable=False, cause="diverged", advice=advice)
