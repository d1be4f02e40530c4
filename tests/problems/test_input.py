"""Input as people type it gives the clean result, and input with no meaning gives a clear error."""

import collections
import math

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse
from jax.experimental import sparse

import jaxopt_degen as jd
from tests.support import close, each_nlp_solver, squared_distance


def budget(x, _):
    return x.sum() - 1


def projection(**changes):
    """The projection of (3, 0) on x + y <= 1, y >= -1/2, which is (3/2, -1/2)."""
    clean = {
        "objective": squared_distance,
        "x0": np.zeros(2),
        "args": (np.array([3.0, 0.0]),),
        "ineq": budget,
        "lb": np.array([-np.inf, -0.5]),
    }
    return jd.NLP(**(clean | changes))


ROW = np.ones((1, 2))
FORMS = {
    "lists": {"x0": [0, 0.0], "args": ([3.0, 0.0],), "lb": [-np.inf, -0.5]},
    "integers": {"x0": np.array([0, 0]), "args": (np.array([3, 0]),)},
    "mixed arrays": {"x0": jnp.zeros(2), "lb": jnp.array([-np.inf, -0.5])},
    "bare args": {"args": np.array([3.0, 0.0])},
    "objective of shape (1,)": {"objective": lambda x, t: squared_distance(x, t)[None]},
    "list of functions": {"ineq": [budget, lambda x, _: x - 9]},
    "empty blocks": {"eq": lambda x, _: jnp.zeros(0), "ineq": [budget, lambda x, _: []]},
    "empty list": {"eq": []},
    "start outside": {"x0": np.array([0.0, -7.0])},
    "1e20": {"lb": np.array([-1e20, -0.5]), "ub": 1e20},
    "None in a bound": {"lb": (None, -0.5)},
    "columns": {"x0": np.zeros((2, 1)), "args": np.array([[3.0], [0.0]])},
    "scipy.sparse": {
        "objective": lambda x, _: squared_distance(x, np.array([3.0, 0.0])),
        "args": scipy.sparse.csr_matrix(ROW),
        "ineq": lambda x, row: row @ x - 1,
    },
    "BCOO": {
        "objective": lambda x, _: squared_distance(x, np.array([3.0, 0.0])),
        "args": sparse.BCOO.fromdense(ROW),
        "ineq": lambda x, row: row @ x - 1,
    },
    "a string in args": {
        "objective": lambda x, t, _: squared_distance(x, t),
        "ineq": lambda x, t, word: budget(x, t) if word == "on" else -1.0,
        "args": (np.array([3.0, 0.0]), "on"),
    },
}


@pytest.mark.parametrize("changes", FORMS.values(), ids=FORMS)
def test_loose_input_gives_the_clean_result(changes):
    solution = jd.solve(projection(**changes))
    assert solution.success
    chex.assert_type(solution.x, jnp.float64)
    close(solution.x.ravel(), [1.5, -0.5])


def _scaled_objective(x, scales):
    return scales[0] * jnp.sum(jnp.cosh(x - np.array([3.0, 0.0, 1.0])))


def _scaled_eq(x, scales):
    return scales[1] * (x[2] - 2)


def _scaled_ineq(x, scales):
    return scales[2] * (x[0] + x[1] - 1)


@each_nlp_solver
@pytest.mark.parametrize("scale", [1e-6, 1e6])
@pytest.mark.parametrize("which", [[0], [1], [2], [0, 1, 2]])
def test_units_of_the_objective_and_rows_do_not_matter(solver, scale, which):
    scales = np.where(np.isin(range(3), which), scale, 1.0)
    problem = jd.NLP(_scaled_objective, np.zeros(3), args=scales, eq=_scaled_eq, ineq=_scaled_ineq)
    solution = jd.solve(problem, solver)
    assert solution.success
    close(solution.x, [2, -1, 2])
    close(solution.multipliers.ineq * scales[2] / scales[0], np.sinh(1), 1e-6)


def test_a_scalar_without_constraints_has_empty_multipliers():
    solution = jd.solve(jd.NLP(lambda x: (x - 2) ** 2, 0))
    close(solution.x, 2)
    chex.assert_shape([solution.x, solution.multipliers.lower, solution.multipliers.upper], ())
    chex.assert_shape([solution.multipliers.eq, solution.multipliers.ineq], (0,))
    assert solution.multipliers.lower == solution.multipliers.upper == 0


def test_pytrees_keep_their_structure_and_bounds_may_be_prefixes():
    Pair = collections.namedtuple("Pair", "left right")
    x0 = {"a": np.zeros((2, 2)), "b": Pair(0.0, np.zeros(3))}

    def objective(x):
        return sum(jnp.sum((leaf - 1) ** 2) for leaf in jax.tree.leaves(x))

    problem = jd.NLP(
        objective,
        x0,
        eq=lambda x: {"trace": jnp.trace(x["a"]), "rest": (x["b"].left - 4,)},
        ub={"a": None, "b": Pair(np.inf, 0.25)},
    )
    solution = jd.solve(problem)
    expected = {"a": 1 - np.eye(2), "b": Pair(4.0, np.full(3, 0.25))}
    chex.assert_trees_all_close(solution.x, expected, atol=1e-7)
    chex.assert_trees_all_close(solution.multipliers.eq, {"trace": 2.0, "rest": (-6.0,)}, atol=1e-6)
    close(solution.multipliers.upper["b"].right, np.full(3, 1.5))


def _branching(x, _):
    return x[0] if x[0] > 0 else -x[0]


BAD_PROBLEMS = {
    "bound shape": ({"lb": np.zeros(3)}, ValueError, r"lb has shape \(3,\).*x0"),
    "bound structure": ({"x0": {"a": 0.0}, "lb": {"b": 0.0}, "args": 1.0, "ineq": None,
                         "objective": lambda x, _: x["a"]}, ValueError, "lb has the structure"),
    "args shape": ({"args": np.zeros(3)}, (TypeError, ValueError), r"objective\(x, \*args\)"),
    "vector objective": ({"objective": lambda x, _: x}, ValueError, "objective.*scalar.*jnp.sum"),
    "complex start": ({"x0": np.zeros(2, complex)}, TypeError, "x0 is complex"),
    "complex result": ({"ineq": lambda x, _: x * 1j}, TypeError, "ineq is complex"),
    "NumPy": ({"objective": lambda x, _: np.sin(x).sum()}, TypeError, "objective.*jax.numpy"),
    "math": ({"ineq": lambda x, _: math.sin(x[0])}, TypeError, "ineq.*jax.numpy"),
    "branch": ({"objective": _branching}, TypeError, "objective branches.*jnp.where"),
    "booleans": ({"ineq": [budget, lambda x, _: x <= 1]}, TypeError, r"ineq\[1\].*x - 1"),
    "no return": ({"ineq": lambda x, _: None}, TypeError, "ineq returned None"),
    "matrix for a function": ({"eq": np.eye(2)}, TypeError, "eq must be a function"),
    "empty start": ({"x0": np.zeros(0)}, ValueError, "x0 is empty"),
    "string start": ({"x0": "0"}, TypeError, "x0 holds a str"),
}  # fmt: skip


@pytest.mark.parametrize(("changes", "kind", "message"), BAD_PROBLEMS.values(), ids=BAD_PROBLEMS)
def test_a_bad_problem_is_named_with_its_cure(changes, kind, message):
    with pytest.raises(kind, match=message):
        jd.solve(projection(**changes))


SHORT = jd.Multipliers(np.zeros(0), np.zeros(4), np.zeros(2), np.zeros(2))
BAD_OPTIONS = {
    "solver": ({"solver": "ipopt"}, TypeError, r"solver.*jd.InteriorPoint\(\)"),
    "solver class": ({"solver": jd.InteriorPoint}, TypeError, "solver must be an instance"),
    "tol": ({"tol": 1e-20}, ValueError, "tol.*precision of float64"),
    "negative tol": ({"tol": -1.0}, ValueError, "tol must be a positive"),
    "max_iter": ({"max_iter": 2.5}, ValueError, "max_iter must be a whole"),
    "warm start": ({"warm_start": np.zeros(2)}, TypeError, "warm_start must be a Solution"),
    "warm shapes": ({"warm_start": (np.zeros(2), SHORT)}, ValueError, "multipliers.ineq"),
}


@pytest.mark.parametrize(("options", "kind", "message"), BAD_OPTIONS.values(), ids=BAD_OPTIONS)
def test_a_bad_option_is_named_with_its_cure(options, kind, message):
    with pytest.raises(kind, match=message):
        jd.solve(projection(), **options)


def test_a_tolerance_beyond_float32_points_to_float64():
    problem = projection(x0=np.zeros(2, np.float32), args=np.zeros(2, np.float32))
    with pytest.raises(ValueError, match=r"float32.*jax_enable_x64"):
        jd.solve(problem, tol=1e-10)


@pytest.mark.parametrize(
    ("changes", "status"),
    [
        ({"lb": np.array([np.inf, 0.0])}, jd.Status.INVALID),
        ({"lb": np.array([np.nan, 0.0])}, jd.Status.INVALID),
        ({"args": np.array([np.nan, 0.0])}, jd.Status.NONFINITE),
        ({"args": np.array([np.inf, 0.0])}, jd.Status.NONFINITE),
        ({"x0": np.array([np.nan, 0.0])}, jd.Status.NONFINITE),
    ],
)
def test_faults_in_values_give_a_status(changes, status):
    assert jd.solve(projection(**changes)).status == status
