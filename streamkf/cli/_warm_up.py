"""Do everything slow before a socket opens or a log is worked on."""

from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from streamkf.kernels.advance import advance
from streamkf.kernels.retrace import retrace

if TYPE_CHECKING:
    from streamkf.service.settings.config import Setup

COMPILING = "compiling the kernels, which takes about half a minute, and only the first time"
COMPILING_SMOOTHER = "compiling the smoother, which takes some seconds, and only the first time"


def compile_loudly(say: Callable[[str], None], smoother: bool = False) -> None:
    """Load the kernels, and say so first if they have to be compiled."""
    for entry, notice in [(advance, COMPILING)] + [(retrace, COMPILING_SMOOTHER)] * smoother:
        if not entry.is_ready():
            say(notice)
        entry.load()


def warm_up(setup: "Setup", path: Path, say: Callable[[str], None]) -> None:
    """Compile, and take a throwaway stream of each model through all that a real one does.

    That finds bad settings, and leaves no first-time cost for a real sample to pay.
    """
    from streamkf.service.settings.config import blame
    from streamkf.service.sockets import bulk
    from streamkf.streams.batch_json import weaving
    from streamkf.streams.decoding import Columns
    from streamkf.streams.messages import Sample
    from streamkf.streams.stream import open_stream

    compile_loudly(say)
    for entry in (weaving, *bulk.LOOPS * bulk.AVAILABLE):
        entry.load()
    for i, rule in enumerate(setup.rules):
        with blame(f"{path}: model[{i}]"):
            stream = open_stream("", rule, rule.start())
            y = np.random.default_rng(0).normal(size=(64, stream.m))
            if not rule.model._traits.nonlinear:  # whose functions need not be defined for samples that are made up
                stream.run(Columns(y, H=rule.model.H if rule.model._traits.regression else None), None)
                stream.step(Sample(None))
            stream.report()
            rule.resume(stream.filter.to_bytes())
