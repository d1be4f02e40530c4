"""QPs recorded from robots: the inverse-kinematics and predictive-control sets of qpsolvers."""

from pathlib import Path

import numpy as np

from benchmarks.problems.reference import read_reference

CONTROL_SEQUENCES = ("LIPMWALK", "WHLIPBAL")


def names(data):
    return [*read_reference(data, "ik_qp"), *CONTROL_SEQUENCES]


def load(data, name, count):
    """`P`, `q`, `G` and `h` of a sequence, repeated to a batch of `count`."""
    if name in CONTROL_SEQUENCES:
        steps = [dict(np.load(p)) for p in sorted(Path(data, "mpc_qp").glob(f"{name}*.npz"))]
        arrays = {key: np.stack([step[key] for step in steps]) for key in "PqGh"}
    else:
        arrays = np.load(Path(data, "ik_qp", f"{name}.npz"))
    places = np.arange(count) % len(arrays["q"])
    return {key: np.ascontiguousarray(arrays[key][places], float) for key in "PqGh"}
