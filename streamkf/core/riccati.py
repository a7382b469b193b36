"""The steady state of the Kalman filter that knows Q and R, for the theory and the simulator."""

import numpy as np

from streamkf.core.arrays import Array
from streamkf.errors import InputError


def steady_covariance(A: Array, H: Array, Q: Array, R: Array) -> Array:
    """Solve P = A P Aᵀ + Q - A P Hᵀ (H P Hᵀ + R)⁻¹ H P Aᵀ, whatever the channels' units."""
    from scipy.linalg import solve_discrete_are

    unit = np.sqrt(np.diag(H @ Q @ H.T + R))
    unit[unit == 0] = 1.0
    try:
        P: Array = solve_discrete_are(A.T, H.T / unit, Q, R / unit / unit[:, None])
    except ValueError as error:  # NumPy's LinAlgError is one
        raise InputError(
            f"Q and R give no steady Kalman filter: Q must stir every mode of A on the unit circle ({error})"
        ) from None
    return P
