"""Netlib's linear programs, read by HiGHS."""

import gzip
import tempfile
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import scipy.sparse as sp

from benchmarks.problems.reference import read_reference


@dataclass(frozen=True)
class LinearProgram:
    """`min c'x + offset` with `row_lb <= Ax <= row_ub` and `lb <= x <= ub`."""

    c: np.ndarray
    offset: float
    A: sp.csr_array
    row_lb: np.ndarray
    row_ub: np.ndarray
    lb: np.ndarray
    ub: np.ndarray
    optimum: float | None  # None if it is infeasible

    def lp(self):
        """The same problem as a sparse `jd.LP`, without the offset."""
        import jaxopt_degen as jd

        equal = self.row_lb == self.row_ub
        above, below = (np.isfinite(limit) & ~equal for limit in (self.row_ub, self.row_lb))
        rows = {}
        if equal.any():
            rows |= {"A": self.A[equal], "b": self.row_ub[equal]}
        if above.any() or below.any():
            rows["G"] = sp.vstack([self.A[above], -self.A[below]], format="csr")
            rows["h"] = np.concatenate([self.row_ub[above], -self.row_lb[below]])
        ub = self.ub if np.isfinite(self.ub).any() else None
        return jd.LP(self.c, lb=self.lb, ub=ub, **rows)

    def piqp_arrays(self):
        """The arguments of PIQP's `setup`, which takes rows with two sides."""
        equal = self.row_lb == self.row_ub
        P, A, G = map(sp.csc_matrix, ((self.c.size, self.c.size), self.A[equal], self.A[~equal]))
        sides = self.row_lb[~equal], self.row_ub[~equal]
        return P, self.c, A, self.row_ub[equal], G, *sides, self.lb, self.ub


def load(data, name) -> LinearProgram:
    """The problem `name` of the folder `data/netlib`."""
    import highspy

    row = read_reference(data, "netlib")[name]
    path = Path(data) / "netlib" / row["kind"] / f"{name}.mps.gz"
    highs = highspy.Highs()
    highs.setOptionValue("output_flag", False)
    # Not every build of highspy has zlib.
    with tempfile.TemporaryDirectory() as folder:
        plain = Path(folder) / "lp.mps"
        plain.write_bytes(gzip.decompress(path.read_bytes()))
        if highs.readModel(str(plain)) == highspy.HighsStatus.kError:
            raise ValueError(f"HiGHS cannot read {path}")
    lp = highs.getLp()
    columns = lp.a_matrix_.value_, lp.a_matrix_.index_, lp.a_matrix_.start_
    return LinearProgram(
        np.array(lp.col_cost_),
        lp.offset_,
        sp.csc_array(columns, shape=(lp.num_row_, lp.num_col_)).tocsr(),
        *map(np.array, (lp.row_lower_, lp.row_upper_, lp.col_lower_, lp.col_upper_)),
        None if row["kind"] == "infeasible" else float(row["objective"]),
    )
