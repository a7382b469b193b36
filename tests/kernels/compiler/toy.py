"""A small entry that uses records, packs and inner kernels, as the real ones do. Prints what happened as JSON."""

import json
import sys
import warnings

import llvmlite.binding as llvm
import numpy as np

from streamkf.kernels.algebra.linalg import multiply
from streamkf.kernels.compiler.jit import Entry
from streamkf.kernels.compiler.record import Layout, Record, compile_record, padded


class Toy(Record):
    A = padded("n", "n")
    square = padded("n", "n")


attach = compile_record(Toy)


def _square(buffer, given, out):
    toy = attach(buffer)
    multiply(toy.square, toy.A, toy.A)
    return len(toy.A)


if __name__ == "__main__":
    if "without the shortcut" in sys.argv:
        sys.modules["streamkf.kernels.compiler.shortcut"] = None  # as if Numba had moved its internals
    if "on another host" in sys.argv:
        llvm.get_host_cpu_name, llvm.get_host_cpu_features = lambda: "generic", llvm.FeatureMap
    entry, toy, none = Entry(_square), Toy(Layout(Toy, {"n": 2})), np.empty((0, 0))
    toy.A, ready = [[1, 2], [3, 4]], entry.is_ready()
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        entry.load()(toy.buffer, none, none)
    print(json.dumps({"ready": ready, "square": toy.square.tolist(), "said": [str(w.message) for w in caught]}))
