"""Each safeguard, on a small problem that Newton's method alone does not solve."""

import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

import jaxopt_degen as jd
from tests.support import close, each_nlp_solver

Kind = jd.StepKind


def kinds(solution):
    """The kinds of the steps, in order."""
    return [Kind(kind) for kind in solution.history.kind[1 : solution.iterations + 1].tolist()]


# Each of these gives the objective and two equalities in three unknowns. A row of 0 is padding.
def wachter_biegler(x):
    return x[0], x[0] ** 2 - x[1] - 1, x[0] - x[2] - 0.5


def no_real_root(x):
    return x @ x, x[0] ** 2 + 1, 0.0


def nearest_on_a_hyperbola(x):
    return x @ x, x[0] * x[1] - 1, 0.0


def nearly_a_cone(x):
    return jnp.sum(jnp.sqrt(1 + x**2)), 0.0, 0.0


def valley_along_a_parabola(x):
    row = x[1] - x[0] ** 2 / 4
    return (x[0] - 1) ** 2 + x[2] ** 2 + 1e4 * row**4, row, 0.0


def double_wells(x):
    return jnp.sum((x**2 - 1) ** 2), x[0] - x[1], 0.0


def entropy(x):
    return x @ jnp.log(x), 0.0, 0.0


CASES = [
    wachter_biegler,
    no_real_root,
    nearest_on_a_hyperbola,
    nearly_a_cone,
    valley_along_a_parabola,
    double_wells,
    entropy,
]


def _objective(x, index):
    return lax.switch(index, [lambda x, case=case: case(x)[0] for case in CASES], x)


def _equalities(x, index):
    return lax.switch(index, [lambda x, case=case: jnp.array(case(x)[1:]) for case in CASES], x)


def solve(case, start, solver, lb=-np.inf, **options):
    """The case is chosen by data, so that all of them share compiled code."""
    start, lb = np.array(start, float), np.full(3, lb, float)
    problem = jd.NLP(_objective, start, args=CASES.index(case), eq=_equalities, lb=lb)
    return jd.solve(problem, solver, history=True, **options)


@each_nlp_solver
@pytest.mark.parametrize("start", [[-2, 3, 1], [-4, 1, 1]])
def test_restoration_solves_the_example_of_wachter_and_biegler(solver, start):
    # No step that meets the linearized equalities within the bounds takes x[0] past -1.
    solution = solve(wachter_biegler, start, solver, lb=[-np.inf, 0, 0])
    assert solution.success
    close(solution.x, [1, 0, 0.5])
    # The stabilized subproblem of SQP need not meet them.
    assert Kind.RESTORATION in kinds(solution) or isinstance(solver, jd.StabilizedSQP)
    assert Kind.ESCAPE not in kinds(solution)


@each_nlp_solver
def test_restoration_ends_an_infeasible_problem_at_its_least_violation(solver):
    solution = solve(no_real_root, [1, 2, 3], solver)
    assert solution.status == jd.Status.INFEASIBLE
    close(solution.x[0], 0, 1e-3)
    assert Kind.RESTORATION in kinds(solution)


@each_nlp_solver
def test_an_escape_leaves_a_saddle_of_the_violation(solver):
    # Every gradient vanishes at the origin, and so does every Newton step.
    solution = solve(nearest_on_a_hyperbola, [0, 0, 0], solver)
    assert solution.success
    close(np.sign(solution.x[0]) * solution.x, [1, 1, 0])
    assert Kind.ESCAPE in kinds(solution)


@each_nlp_solver
def test_an_escape_leaves_a_start_of_infinite_curvature(solver):
    # The slope at 0 is -3/2, but there is no Newton step.
    solution = jd.solve(jd.NLP(lambda x: jnp.abs(x) ** 1.5 - 1.5 * x, 0.0), solver, history=True)
    assert solution.success
    close(solution.x, 1)
    assert Kind.ESCAPE in kinds(solution)


@each_nlp_solver
def test_the_watchdog_rejects_unit_steps_that_diverge(solver):
    # A warm start begins with unit steps, and here Newton's method takes x to -x^3.
    start = np.array([3.0, -4.0, 5.0])
    solution = solve(nearly_a_cone, start, solver, warm_start=(start, jd.Multipliers()))
    assert solution.success
    close(solution.x, 0)
    steps = kinds(solution)
    assert set(steps[: steps.index(Kind.REJECTED)]) <= {Kind.STABILIZED, Kind.ACTIVE_SET}
    assert {Kind.BARRIER, Kind.SQP} & set(steps[steps.index(Kind.REJECTED) :])


@each_nlp_solver
def test_the_second_order_correction_keeps_a_full_step_on_a_curved_row(solver):
    # The tangent step to (1, 0, 0) raises both the objective and the violation, as in the Maratos
    # effect. The row is quadratic, so its correction leads back to the parabola, at the solution.
    solution = solve(valley_along_a_parabola, [0, 0, 0], solver)
    assert solution.success
    close(solution.x, [1, 0.25, 0])
    assert solution.history.step_length[1] == 1
    assert solution.history.value[1] < 0.01


@each_nlp_solver
def test_inertia_correction_turns_away_from_a_maximum(solver):
    # The objective is concave for |x| < 0.57, and Newton's method goes to the maximum at 0.
    solution = solve(double_wells, [0.2, 0.2, -0.3], solver)
    assert solution.success
    close(np.abs(solution.x), 1)


def test_a_damped_step_keeps_algorithm_3_1_where_the_objective_is_defined():
    # Newton's method takes x to -x log x, which is negative beyond 1.
    solution = solve(entropy, [9, 5, 30], jd.InteriorPoint(globalize=False), lb=0)
    assert solution.success
    close(solution.x, 1 / np.e)
    assert kinds(solution)[0] == Kind.DAMPED and 0 < solution.history.step_length[1] < 1
    assert kinds(solution)[-1] == Kind.STABILIZED


def _saturating(x, centre, radius):
    return jnp.array([jnp.arctan(100 * x[0]) / 100, x[1] - 1])


def _discs(x, centre, radius):
    return jnp.array([jnp.sum((x - centre) ** 2), jnp.sum((x + centre) ** 2)]) - radius**2


def in_two_discs(centre, radius, **options):
    """A monotone operator whose root is (0, 1), in two discs centred at `+-centre`."""
    args = np.array(centre, float), float(radius)
    problem = jd.VI(_saturating, np.array([0.0, 3.0]), args=args, ineq=_discs)
    return jd.solve(problem, history=True, **options)


@pytest.mark.parametrize("first", [0.1, -0.5])
def test_path_following_takes_over_from_unit_steps_that_do_not_gain(first):
    # The operator is small at the warm start, but so flat that Newton's method overshoots for ever.
    solution = in_two_discs([0, 0], 100, warm_start=(np.array([first, 1.0]), jd.Multipliers()))
    assert solution.success
    close(solution.x, [0, 1])
    steps = kinds(solution)
    assert set(steps[: steps.index(Kind.REJECTED)]) <= {Kind.ACTIVE_SET}
    assert {Kind.FAST, Kind.SAFE} & set(steps[steps.index(Kind.REJECTED) :])


def test_the_restoring_phase_of_path_following_proves_discs_disjoint():
    steps = []
    for centre in [2, 1], [3, 0], [2, -2], [-1.5, 0.5], [20, 5]:
        solution = in_two_discs(centre, 1)
        assert solution.status == jd.Status.INFEASIBLE
        # The least of the weighted sum of the rows, over all x, is positive.
        a, b = solution.certificate.multipliers.ineq
        assert min(a, b) > 0
        assert 4 * a * b / (a + b) * np.dot(centre, centre) > a + b
        steps += kinds(solution)
    # A single path may pass a certificate on its way, and so need no restoring.
    assert Kind.RESTORATION in steps
