"""The header of `export-c --learn` in float: its costs on an emulated Cortex-M4, and ten million samples on this host.

It needs arm-none-eabi-gcc with newlib, qemu-system-arm and cc. It fails if the emulated estimates are not Python's.
"""

import subprocess
import tempfile
from pathlib import Path
from typing import NamedTuple

import numpy as np

from streamkf import AdaptiveFilter, Model
from streamkf.export.learning import learning_header

DT = 0.01
ARM = "arm-none-eabi-gcc -std=c99 -mcpu=cortex-m4 -mthumb -mfloat-abi=hard -mfpu=fpv4-sp-d16 -Wall -Wextra -Werror"
QEMU = "qemu-system-arm -M mps2-an386 -display none -monitor none -serial none -semihosting -icount shift=6"
FIRMWARE = """#include "kf.h"
kf_filter filter;
void start(void) { kf_init(&filter); }
void restart(void) { kf_restart(&filter); }
int step(float seconds, const float *y) { return kf_step_after(&filter, seconds, y, 0); }
"""
FILTER = """#include <stdio.h>
#include "kf.h"
int main(void) {
    static kf_filter f;
    kf_init(&f);
    for (float y; fread(&y, sizeof y, 1, stdin);) {
        const float used = (float)kf_step(&f, &y, 0);
        fwrite(&used, sizeof used, 1, stdout);
        fwrite(f.state, sizeof f.state, 1, stdout);
    }
}
"""
WILD = np.array([np.nan, np.inf, -np.inf, 3e38, -1e30, 9e14, -1e12, 1e9, 65535, -32768, 0, 1e-40], np.float32)


class Costs(NamedTuple):
    code: int  # bytes, with the constants and all that it takes from the C library
    struct: int
    stack: int
    median: int  # instructions in a step
    worst: int
    apart: float  # nine levels in ten are this near to Python's, in units of the sensor's noise


def scene(count: int, seed: int = 0) -> tuple[np.ndarray, np.ndarray]:
    """Return a level that rests, jumps, ramps and swings, and its readings, whose noise is 1."""
    rng, k = np.random.default_rng(seed), np.arange(count)
    spell, since = np.divmod(k, 400)
    level, kind, size = (draw(size=spell[-1] + 1)[spell] for draw in (rng.normal, rng.random, rng.random))
    x = 1000 + 100 * level + 50 * size * np.where(kind < 0.25, np.sin(since / 15), (kind < 0.5) * since / 100)
    return x, x + rng.normal(size=count)


def on_cortex_m4(f: AdaptiveFilter, count: int, optimise: str = "-Os") -> Costs:
    """Build a filter's header and run it at uneven times, with glitches, gaps and a sensor that gets louder."""
    rng, (x, y) = np.random.default_rng(1), scene(count)
    y = np.where(np.arange(count) > 0.8 * count, x + 8 * (y - x), y) + 500 * (rng.random(count) < 0.01)
    y[rng.random(count) < 0.01] = np.nan
    rows = np.c_[DT * rng.uniform(0.8, 1.2, count), np.tile(y[:, None], f.model.m)].astype(np.float32)
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)

        def run(command: str, *more: Path) -> str:
            arguments = [*command.split(), *more]
            return subprocess.run(arguments, cwd=folder, check=True, stdout=subprocess.PIPE, text=True).stdout

        (folder / "kf.h").write_text(learning_header(f, "kf", "float"))
        (folder / "firmware.c").write_text(FIRMWARE)
        rows.tofile(folder / "samples.bin")
        run(f"{ARM} {optimise} -pedantic -Wdouble-promotion -c firmware.c")
        run(f"{ARM} --specs=nano.specs -nostartfiles -Wl,--gc-sections,-e,step firmware.o -lm -o alone.elf")
        text, data = map(int, run("arm-none-eabi-size alone.elf").splitlines()[1].split()[:2])
        board = Path(__file__).with_name("cortex_m4.c")
        run(f"{ARM} -O1 -I. --specs=rdimon.specs -Wl,--section-start=.vectors=0 firmware.o -lm -o board.elf", board)
        run(f"timeout 600 {QEMU} -kernel board.elf")
        struct = int(run("arm-none-eabi-size firmware.o").splitlines()[1].split()[2])
        answers = np.fromfile(folder / "answers.bin", np.float32).reshape(count, -1)
    twin = AdaptiveFilter.from_bytes(f.to_bytes())
    start = twin._memory.clock.last if twin.stats.samples else 0.0
    expected = twin.run(rows[:, 1:], t=start + np.cumsum(rows[:, 0], dtype=float)).state[:, 0]
    apart = float(np.quantile(np.abs(answers[:, 2] - expected), 0.9))
    instructions = answers[:, 0]
    return Costs(
        text + data, struct, int(answers[:, 1].max()), int(np.median(instructions)), int(instructions.max()), apart
    )


def through_wild_values(f: AdaptiveFilter, count: int) -> tuple[bool, float, np.ndarray]:
    """Run a header on this host, with a glitch of up to 12 wild values in every 2,000 samples.

    Return whether every estimate was finite, the share of good readings that were set aside, and for each tenth of the
    stream the RMS error at the others, over the sensor's. A glitch and the 20 samples after it are not scored.
    """
    rng, (x, y) = np.random.default_rng(2), scene(count)
    y, scored = y.astype(np.float32), np.ones(count, bool)
    for start in range(0, count - 2000, 2000):
        start, length = start + rng.integers(1900), rng.integers(1, 13)
        y[start : start + length] = rng.choice(WILD, length if rng.random() < 0.5 else 1)
        scored[start : start + length + 20] = False
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "kf.h").write_text(learning_header(f, "kf", "float"))
        Path(folder, "filter.c").write_text(FILTER)
        subprocess.run(["cc", "-std=c99", "-O1", "filter.c", "-o", "filter", "-lm"], cwd=folder, check=True)
        output = subprocess.run([Path(folder, "filter")], input=y.tobytes(), stdout=subprocess.PIPE, check=True).stdout
    answers = np.frombuffer(output, np.float32).reshape(count, -1)
    used = answers[:, 0] > 0
    errors = np.array_split((answers[:, 1] - x)[scored & used], 10)
    return bool(np.isfinite(answers).all()), 1 - used[scored].mean(), np.sqrt([np.mean(each**2) for each in errors])


def main() -> None:
    level, tracker = Model.random_walk(dt=DT), Model.constant_velocity(DT)
    saved = AdaptiveFilter(tracker, timing="exact")
    saved.run(scene(400)[1], t=DT * np.arange(400))
    print("| Model | Flags | Code, bytes | Struct, bytes | Stack, bytes | Median step | Worst step | From Python |")
    print("|---|---|---|---|---|---|---|---|")
    for name, f, optimise in (
        ("`random-walk`", AdaptiveFilter(level, timing="exact"), "-Os"),
        ("`constant-velocity`", AdaptiveFilter(tracker, timing="exact"), "-Os"),
        ("`constant-velocity`", AdaptiveFilter(tracker, timing="exact"), "-O2"),
        ("the same, from a saved filter", saved, "-Os"),
        ("the same, from a saved filter", saved, "-O2"),
        ("`constant-velocity --correlated`", AdaptiveFilter(tracker, timing="exact", correlated=True), "-O2"),
        ("`constant-acceleration`", AdaptiveFilter(Model.constant_acceleration(DT), timing="exact"), "-O2"),
    ):
        *costs, apart = on_cortex_m4(f, 10_000, optimise)
        print(f"| {name} | `{optimise}` | {' | '.join(f'{each:,}' for each in costs)} | {apart:.1g} |", flush=True)
        assert apart < 0.25, "the emulated estimates are not Python's"
    print("\n| Ten million samples | All finite | Set aside | Error in the first tenth | In the last | In the worst |")
    print("|---|---|---|---|---|---|")
    for name, model in (("`random-walk`", level), ("`constant-velocity`", tracker)):
        finite, aside, errors = through_wild_values(AdaptiveFilter(model), 10_000_000)
        print(
            f"| {name} | {finite} | {aside:.2%} | {errors[0]:.2f} | {errors[-1]:.2f} | {errors.max():.2f} |", flush=True
        )
        assert finite, "an estimate is not finite"
        assert errors.max() < 1, "the estimates are worse than the sensor"


if __name__ == "__main__":
    main()
