"""The paper's plain step on a live stream, with one of River's optimizers as its rule."""

from typing import Any

import numpy as np

from streamkf.core.arrays import Array
from streamkf.options import PlainStep

# Each optimizer's class in river.optim, and the arrays that it carries from step to step.
_OPTIMIZERS = {"sgd": ("SGD", ()), "rmsprop": ("RMSProp", ("g2",)), "adam": ("Adam", ("m", "v"))}


class PlainLearner:
    """Turns mean gradients into proposed gains."""

    def __init__(self, step: PlainStep) -> None:
        from river import optim

        name, self._moments = _OPTIMIZERS[step.optimizer]
        self._optimizer = getattr(optim, name)(optim.schedulers.InverseScaling(step.rate, power=step.decay))

    def next_gain(self, gain: Array, gradient: Array) -> Array:
        """Return the gain after one step."""
        with np.errstate(all="ignore"):  # a gradient that overflows gives a gain that the guard rejects
            return np.asarray(self._optimizer.step(w=gain.copy(), g=gradient))

    def state(self) -> dict[str, Any]:
        """Return what the optimizer has gathered, as plain numbers and lists."""
        found = {name: getattr(self._optimizer, name) for name in self._moments}
        moments = {name: value.tolist() for name, value in found.items() if isinstance(value, np.ndarray)}
        return {"steps": self._optimizer.n_iterations, **moments}

    def restore(self, state: dict[str, Any]) -> None:
        """Go on from an earlier `state`."""
        self._optimizer.n_iterations = state.get("steps", 0)
        for name in self._moments:
            if name in state:
                setattr(self._optimizer, name, np.array(state[name]))
