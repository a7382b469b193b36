"""The options with which `filter` and `export-c` state a model and its settings."""

import math
import os
import re
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import click

from streamkf.errors import InputError

if TYPE_CHECKING:
    from streamkf.offline.model_tables import Recipe
    from streamkf.offline.saved import SavedRun
    from streamkf.reader import ReadOptions

_SECONDS = {"": 1, "s": 1, "ms": 1e-3, "min": 60, "h": 3600, "d": 86_400, "w": 604_800, "y": 31_557_600}
_SETTINGS: tuple[str, ...] = "sensors", "correlated", "gate", "timing", "max_delay", "wrap", "counter"
_SETTINGS += "smooth_over", "follow_within", "valid"


def _finite(ctx: click.Context, param: click.Parameter, value: float | None) -> float | None:
    if value is not None and not math.isfinite(value):
        raise click.BadParameter(f"expected a finite number, got {value}")
    return value


def _above_zero(text: str) -> float | None:
    try:
        return number if 0 < (number := float(text)) < math.inf else None
    except ValueError:
        return None


def _duration(ctx: click.Context, param: click.Parameter, value: str | None) -> float | None:
    if value is None:
        return None
    match = re.fullmatch(r"(.*?)\s*([a-z]*)", value.strip().lower(), re.DOTALL)
    if not (match and match[2] in _SECONDS and (number := _above_zero(match[1]))):
        raise click.BadParameter(
            f"expected seconds, or a number with ms, min, h, d, w or y, such as 24h, got {value!r}"
        )
    return float(number * _SECONDS[match[2]])


def _periods(ctx: click.Context, param: click.Parameter, value: str | None) -> float | list[float] | None:
    if value is None:
        return None
    parts = [part.strip().lower() for part in value.split(",")]
    periods = [0.0 if part in ("", "0", "-", "none") else _above_zero(part) for part in parts]
    if None in periods or not any(periods):
        raise click.BadParameter(f"expected a period such as 360, or one for each column such as 0,360, got {value!r}")
    return periods[0] if len(periods) == 1 else [period or 0.0 for period in periods]


def _range(text: str) -> list[float | None]:
    if text.strip().lower() in ("", "-", "none"):
        return [None, None]
    low, high = (
        float(end) if end.strip() else sign * math.inf for end, sign in zip(text.split(":"), (-1, 1), strict=True)
    )
    if not low < high:
        raise ValueError
    return [end if math.isfinite(end) else None for end in (low, high)]


def _ranges(ctx: click.Context, param: click.Parameter, value: str | None) -> Any:
    if value is None:
        return None
    try:
        ranges = [_range(part) for part in value.replace("−", "-").split(",")]
    except ValueError:
        raise click.BadParameter(
            f"expected LOW:HIGH with LOW below HIGH, such as 0:100, 0: or :99.5, or one for each column such as "
            f"0:100,-40:85, got {value!r}"
        ) from None
    return ranges[0] if len(ranges) == 1 else ranges


_NUMBER: dict[str, Any] = {"type": float, "callback": _finite}
_POSITIVE = _NUMBER | {"type": click.FloatRange(0, min_open=True)}
_TIME: dict[str, Any] = {"metavar": "TIME", "callback": _duration}
_FLAG: dict[str, Any] = {"is_flag": True, "default": None}
_OPTIONS: dict[str, dict[str, Any]] = {
    "--model": {
        "metavar": "PRESET|FILE",
        "help": "auto, identify, random-walk, constant-velocity, constant-acceleration, oscillator, seasonal, gps, "
        "tilt, regression, or a TOML file. [default: auto]",
    },
    "--dt": _POSITIVE | {"metavar": "SECONDS", "help": "The usual time between rows. [default: from --time, or 1]"},
    "--frequency": _POSITIVE | {"metavar": "HZ", "help": "The oscillator's natural frequency. [default: fitted]"},
    "--damping": _NUMBER | {"metavar": "RATIO", "help": "The oscillator's damping ratio."},
    "--offset": _FLAG | {"help": "The oscillator swings around an unknown level."},
    "--period": _TIME | {"help": "The seasonal period, such as 24h. [default: fitted]"},
    "--harmonics": {"type": click.IntRange(1), "metavar": "N", "help": "The harmonics of the seasonal cycle."},
    "--sensors": {
        "type": click.IntRange(1),
        "metavar": "N",
        "help": "The columns are N sensors of one thing. An offset is learned for all but the first.",
    },
    "--input-gain": _NUMBER
    | {
        "metavar": "G",
        "help": "With a preset, each input times G drives its column: under constant-velocity, it is the acceleration.",
    },
    "--smooth-over": _TIME
    | {"help": "If too jumpy: the signal takes at least this long to change, such as 90s. What is quicker is error."},
    "--follow-within": _TIME | {"help": "If too slow: the estimate follows most of a change within this time."},
    "--valid": {
        "metavar": "LOW:HIGH",
        "callback": _ranges,
        "help": "A reading outside this range is never believed. An end may be empty. A list has one for each column.",
    },
    "--correlated/--no-correlated": _FLAG
    | {"help": "Sensor error lasts for several rows. [default: for gps and tilt]"},
    "--gate/--no-gate": _FLAG | {"help": "With --no-gate, every reading is real, and a jump is followed at once."},
    "--timing": {
        "type": click.Choice(["auto", "exact", "grid"]),
        "help": "Whether the stamps are the moments of measurement, or only place the rows on a grid.",
    },
    "--max-delay": _NUMBER
    | {"type": click.FloatRange(0), "metavar": "SECONDS", "help": "Use a reading that comes up to this late."},
    "--wrap": {
        "metavar": "PERIOD",
        "callback": _periods,
        "help": "The columns are angles, such as 360. A list has one for each column, with 0 for the others.",
    },
    "--counter": _FLAG | {"help": "The columns only count up, and may start again from zero."},
}


def model_options(command: Callable[..., None]) -> Callable[..., None]:
    """Give a command the options that `make_recipe` takes, and --dt."""
    for name, settings in reversed(_OPTIONS.items()):
        command = click.option(name, **settings)(command)
    return command


def device_options(command: Callable[..., None]) -> Callable[..., None]:
    """Give a command those of `model_options` that a C header can follow, with no log to supply a default."""
    helps = {
        "--model": "In place of SAVED: random-walk, constant-velocity, constant-acceleration, oscillator, seasonal, "
        "tilt, or a TOML file.",
        "--dt": "The usual time between samples.",
        "--frequency": "The oscillator's natural frequency.",
        "--period": "The seasonal period, such as 24h.",
        "--correlated/--no-correlated": "Sensor error lasts for several samples. [default: for tilt]",
    }
    for name, settings in reversed(_OPTIONS.items()):
        hidden = name in ("--timing", "--max-delay", "--wrap", "--counter")  # taken, so that a refusal can say why
        own: dict[str, Any] = {"help": helps.get(name, settings["help"]), "hidden": hidden}
        command = click.option(name, **settings | own)(command)
    return command


def make_recipe(
    reading: "ReadOptions", resumed: "SavedRun | None", model: str | None, input_gain: float | None, **options: Any
) -> "Recipe":
    """Return what the options ask for. A resumed run keeps the model and the settings that they do not replace."""
    from streamkf.offline.model_tables import AUTO, IDENTIFY, PRESETS, Recipe
    from streamkf.spec import PARAMETERS

    given = {key: value for key, value in options.items() if value is not None}
    before = resumed and resumed.recipe
    settings = (before.settings if before else {}) | {key: given.pop(key) for key in _SETTINGS if key in given}
    preset = _preset(model or ("regression" if reading.regressors and not resumed else AUTO))
    for key in given:
        if PARAMETERS[key] != preset:
            raise InputError(f"--{key} is for --model {PARAMETERS[key]}")
    if model and not preset:
        if not os.path.exists(model):
            raise InputError(
                f"--model {model!r} is neither a file nor a preset: {', '.join((*PRESETS, AUTO, IDENTIFY))}"
            )
        return Recipe(Recipe.from_file(model, input_gain).tables, input_gain, settings)
    recipe = Recipe([{"preset": preset, **given}], input_gain, settings)
    if not recipe.incomplete:
        return recipe
    if input_gain is not None and not model:
        raise InputError("--input-gain needs --model")
    if resumed:
        if "sensors" in settings and not before:
            raise InputError("--sensors needs --model")
        return Recipe(before.tables, before.input_gain, settings) if before else Recipe([], None, settings)
    if preset in (AUTO, IDENTIFY):
        if reading.regressors or input_gain is not None:
            raise InputError("with --regressors or --input-gain, give --model with a preset or a file")
    elif reading.inputs or reading.regressors or input_gain is not None:
        needed = "the cycle's --frequency or --period"
        raise InputError(f"a model is chosen from the readings alone. With --inputs or --regressors, give {needed}")
    return recipe


def model_file(model: str | None) -> str | None:
    """Return the file that --model names, if it is one."""
    return None if _preset(model) else model


def _preset(model: str | None) -> str | None:
    from streamkf.offline.model_tables import AUTO, IDENTIFY, PRESETS

    name = (model or "").lower().replace("_", "-")
    return name if name in (*PRESETS, AUTO, IDENTIFY) else None
