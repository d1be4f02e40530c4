"""The comparisons in `benchmarks/` give each side its due."""

import numpy as np
import pytest

import jaxopt_degen as jd
from benchmarks.judge import nlp_error
from benchmarks.mpcc import Run, is_solved
from benchmarks.peers import nonlinear
from benchmarks.peers.callbacks import Callbacks
from benchmarks.problems.sweeps import hs71
from benchmarks.stabilization import WithoutEndgame

PROBLEM = hs71(np.array([25.0, 40.0]))
PUBLISHED = [1.0, 4.7429994, 3.8211503, 1.3794082]


@pytest.mark.parametrize("peer", nonlinear.PEERS)
def test_a_peer_reaches_the_published_solution_with_multipliers_that_the_judge_reads(peer):
    pytest.importorskip("cyipopt" if peer == "ipopt" else "casadi")
    answer = nonlinear.run(peer, Callbacks(PROBLEM), 1e-8, 600).answer
    np.testing.assert_allclose(answer.x, PUBLISHED, atol=1e-6)
    assert nlp_error(PROBLEM, answer.x, answer.multipliers) < 1e-6


def test_an_unclaimed_point_counts_if_it_is_feasible_and_as_good_as_a_claimed_one():
    claimed = Run("SOLVED", feasible=True, value=1.0)
    assert is_solved(Run("FAILED", feasible=True, value=1.0), [claimed])
    assert not is_solved(Run("FAILED", feasible=True, value=2.0), [claimed])
    assert not is_solved(Run("FAILED", feasible=False, value=0.0), [claimed])


def test_without_the_endgame_no_unit_step_is_taken():
    solution = jd.solve(PROBLEM.nlp(), WithoutEndgame(), history=True, max_iter=50)
    np.testing.assert_allclose(solution.x, PUBLISHED, atol=1e-6)
    assert not np.isin(
        solution.history.kind, [jd.StepKind.STABILIZED, jd.StepKind.ACTIVE_SET]
    ).any()
