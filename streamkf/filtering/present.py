"""What a nonlinear model's filter says of itself between samples. None of it calls the user's functions."""

import numpy as np

from streamkf.kernels.bank.filters import SCALE_MEMORY
from streamkf.kernels.memory import Memory


class Present:
    """The noise that has been learned, and the last linearisation, in the model's own units."""

    def __init__(self, f: Memory) -> None:
        block, (m, n) = f.children()[0], f.tangent.H.shape
        progress, theta, lead, Gt = block.progress, block.noise.theta, block.weights.lead, block.plant.Gt[:, :n]
        g, k, now = len(Gt), len(block.filters.q), 1 / block.filters.precision[lead]
        scale = progress.mean_scale if progress.calm > SCALE_MEMORY else now
        self.A, self.H = f.tangent.At.T, f.tangent.H
        with np.errstate(all="ignore"):
            self.q = scale * (theta[:g] if progress.adopted else block.filters.q[:g, lead])
            self.r = scale * (theta[k : k + m] + (theta[g:k] if k > g else 0.0)) * f.readings.deviation**2
            self.Q, self.P = Gt.T * self.q @ Gt, now * block.filters.P[:n, :n, lead]
            self.predicted = self.P if progress.ahead else self.A @ self.P @ self.A.T + self.Q


def publish(view: Memory) -> None:
    """Give a copy of a memory the gain and S that its last linearisation would get at the next sample."""
    now = Present(view)
    with np.errstate(all="ignore"):
        S = now.H @ now.predicted @ now.H.T + np.diag(now.r)
        size = np.sqrt(np.diag(S))[:, None]
        try:
            Kt = np.linalg.solve(S / size / size.T, now.H @ now.predicted / size) / size
        except np.linalg.LinAlgError:
            Kt = np.full(now.H.shape, np.nan)
        view.gain.Kt, view.gain.Lt, view.covariance.S = Kt, Kt @ now.A.T, S
    view.track.x, view.track.D = view.tangent.next, now.predicted
