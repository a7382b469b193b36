"""The learner's definition: one block's bank in plain NumPy, which the kernels and the C header are tested against.

    bank.py     the interacting multiple model filter: predict, weigh, correct, answer, adopt, mix
    noise.py    calm's noise, the ladder around it, and the gradient steps on it
    sensor.py   what a channel's readings are by themselves: coarse, or repeated
    plant.py    the model, and what is worked out for it once

docs/method.md has the same as equations. The kernels add only ways to do less work on a calm stream, and to take
stated accuracies, a sample's own H, angles and counters. Every constant is theirs, and its reason stands beside it.
"""
