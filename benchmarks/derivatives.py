"""The smoothed derivative of signals that do not come from the model, beside other ways to differentiate."""

import warnings
from importlib.metadata import version

import numpy as np
from scipy.integrate import solve_ivp
from scipy.signal import savgol_filter

from benchmarks.tables import heading, row
from benchmarks.yardsticks import rms
from streamkf import Model, smooth

DT = 0.01
T = np.arange(1000) * DT
NOISE = 0.05  # of the signal's standard deviation


def lorenz(t):
    def flow(_, s):
        return 10 * (s[1] - s[0]), s[0] * (28 - s[2]) - s[1], s[0] * s[1] - 8 / 3 * s[2]

    return solve_ivp(flow, (-1, 11), [5, 1, 3], rtol=1e-10, atol=1e-10, dense_output=True).sol(t)[0]


def darts(t):
    s = np.clip((t % 2.5 - 1) / 0.4, 0, 1)
    return t // 2.5 + s**3 * (10 - 15 * s + 6 * s * s)


SIGNALS = {
    "two sines": lambda t: np.sin(2 * t) + np.sin(3.3 * t + 1) / 2,
    "a chirp": lambda t: np.sin(0.6 * t * t),
    "Lorenz's x": lorenz,
    "logistic growth": lambda t: 1 / (1 + np.exp(8 - 1.6 * t)),
    "a triangle wave": lambda t: np.abs((t + 0.505) % 3 - 1.5),
    "rests and darts": darts,
}


def band_limit(x):
    """Return the frequency below which 99% of the true signal's power lies, once its trend is taken out."""
    power = np.cumsum(np.abs(np.fft.rfft(x - np.linspace(x[0], x[-1], len(x)))[1:]) ** 2)
    return float(np.fft.rfftfreq(len(x), DT)[1:][np.searchsorted(power, 0.99 * power[-1])])


def pynumdiff_rates(y, limit):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # it misses CVXPY, which these methods do not need
        import pynumdiff
        from pynumdiff.optimize import optimize

        for method in (pynumdiff.rtsdiff, pynumdiff.butterdiff):
            settings, _ = optimize(method, y, DT, bandlimit=limit, parallel=False)
            yield method(y, DT, **settings)[1]


def errors(signal):
    x, rate = signal(T), (signal(T + 1e-6) - signal(T - 1e-6)) / 2e-6
    y = np.random.default_rng(0).normal(x, NOISE * x.std())
    ours = [smooth(preset(DT), y).state[:, 1] for preset in (Model.constant_velocity, Model.constant_acceleration)]
    windows = np.unique(np.geomspace(4, 400, 40).astype(int)) * 2 + 1
    fits = (savgol_filter(y, window, order, deriv=1, delta=DT) for window in windows for order in range(2, 8))
    found = [*ours, *pynumdiff_rates(y, band_limit(x)), min(fits, key=lambda fit: rms(fit - rate))]
    return [rms(each - rate) / rms(rate) for each in found]


def main():
    text = (
        f"RMS error of the derivative, in percent of its RMS. 1,000 samples, noise of {NOISE:.0%}, and one seed;\n"
        f"the best is bold. PyNumDiff {version('pynumdiff')} tunes itself, and is told the true\n"
        "signal's band limit. The Savitzky-Golay filter has the best window and order against the truth."
    )
    columns = "`smooth`, velocity", "`smooth`, acceleration", "PyNumDiff RTS", "PyNumDiff Butterworth", "Savitzky-Golay"
    heading("Derivatives", text, "Signal", *columns)
    for name, signal in SIGNALS.items():
        found = 100 * np.array(errors(signal))
        row(name, *(f"**{each:.1f}**" if each == found.min() else f"{each:.1f}" for each in found))
