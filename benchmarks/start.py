"""How long the first compilation takes, and how long a new process takes after it."""

import os
import subprocess
import sys
import tempfile
import time

from benchmarks.service_rig import print_table

FIRST_FILTER = "import streamkf as s; s.AdaptiveFilter(s.Model.constant_velocity(0.1)).step(1.0)"


def seconds(*arguments, **environment):
    start = time.perf_counter()
    subprocess.run([sys.executable, *arguments], env=os.environ | environment, check=True, capture_output=True)
    return time.perf_counter() - start


def main():
    with tempfile.TemporaryDirectory() as cache:
        cold = seconds("-c", FIRST_FILTER, NUMBA_CACHE_DIR=cache)
        warm = min(seconds("-c", FIRST_FILTER, NUMBA_CACHE_DIR=cache) for _ in range(5))
    asking = min(seconds("-m", "streamkf", "--help") for _ in range(5))
    bare = min(seconds("-c", "pass") for _ in range(5))
    rows = ("first estimate, compiling", cold), ("first estimate, cached", warm), ("`--help`", asking)
    print_table([(what, f"{s:.2f} s", f"{bare:.2f} s, bare Python", f"{s / bare:.0f}") for what, s in rows])
