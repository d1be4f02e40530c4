"""`minimize` gives SciPy's answers in SciPy's conventions, and says what it cannot do."""

import contextlib
import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
import scipy.sparse
from scipy.optimize import BFGS, SR1, Bounds, LinearConstraint, NonlinearConstraint, OptimizeWarning
from scipy.sparse.linalg import LinearOperator, aslinearoperator

import jaxopt_degen as jd
from jaxopt_degen.scipy import minimize
from tests.support import close

# SciPy remarks on the constraints that these tests give it.
pytestmark = pytest.mark.filterwarnings("ignore:Equality and inequality", "ignore:delta_grad")


@pytest.fixture(autouse=True)
def jaxs_default_precision():
    with jax.enable_x64(False):
        yield


def scipys(*args, **kwargs):
    with jax.enable_x64(True):
        return scipy.optimize.minimize(*args, **kwargs)


@contextlib.contextmanager
def no_compiling():
    events = []

    def listen(event, duration, **_):
        events.append(event)

    jax.monitoring.register_event_duration_secs_listener(listen)
    try:
        yield
    finally:
        jax.monitoring.unregister_event_duration_listener(listen)
    assert not [event for event in events if "backend_compile" in event]


# The constrained problem of SciPy's tutorial, and the solution that it prints.
def rosen(x):
    return jnp.sum(100 * (x[1:] - x[:-1] ** 2) ** 2 + (1 - x[:-1]) ** 2)


def parabolas(x):
    return [x[0] ** 2 + x[1], x[0] ** 2 - x[1]]


def parabolas_jac(x):
    return [[2 * x[0], 1], [2 * x[0], -1]]


def parabolas_hess(x, v):
    return jnp.array([[2 * (v[0] + v[1]), 0], [0, 0]])


TUTORIAL_X = [0.41494531, 0.17010937]
START = np.array([0.5, 0])
BOX = Bounds([0, -0.5], [1.0, 2.0])
LINES = LinearConstraint([[1, 2], [2, 1]], [-np.inf, 1], [1, 1])
EXACT = {"jac": scipy.optimize.rosen_der, "hess": scipy.optimize.rosen_hess}


def tutorial(run=minimize, fun=rosen, curves=None, **arguments):
    curved = NonlinearConstraint(parabolas, -np.inf, 1, **(curves or {}))
    return run(fun, START, bounds=BOX, constraints=[LINES, curved], **arguments)


@pytest.mark.parametrize(
    "form", [np.asarray, scipy.sparse.csc_matrix, aslinearoperator], ids=lambda f: f.__name__
)
def test_the_trust_constr_tutorial_takes_hessians_in_every_form(form):
    result = tutorial(
        method="trust-constr",
        jac=scipy.optimize.rosen_der,
        hess=lambda x: form(scipy.optimize.rosen_hess(x)),
        hessp=scipy.optimize.rosen_hess_prod,
        curves={"jac": parabolas_jac, "hess": lambda x, v: form(np.array(parabolas_hess(x, v)))},
    )
    assert isinstance(result, scipy.optimize.OptimizeResult)
    assert result.success is True and result.status == 0
    assert type(result.x) is np.ndarray and result.x.dtype == np.float64
    close(result.x, TUTORIAL_X, 2e-6)
    assert result.optimality < 1e-8 and not jax.config.read("jax_enable_x64")


def test_the_fields_of_trust_constr_match_scipys():
    options = {"gtol": 1e-12, "barrier_tol": 1e-12, "xtol": 1e-12}
    ours, theirs = (
        tutorial(run, method="trust-constr", options=options, **EXACT) for run in (minimize, scipys)
    )
    for field in ("x", "fun", "grad", "lagrangian_grad", "optimality", "constr_violation"):
        close(ours[field], theirs[field], 1e-5)  # SciPy's barrier keeps it that far off.
    for field in ("v", "constr", "jac"):
        for our, their in zip(ours[field], theirs[field], strict=True):
            close(our, their, 1e-5)


def test_the_slsqp_tutorial_gives_scipys_answer(capsys):
    below = {
        "type": "ineq",
        "fun": lambda x: jnp.array([1 - x[0] - 2 * x[1], *(1 - row for row in parabolas(x))]),
        "jac": lambda x: jnp.array([[-1.0, -2.0], [-2 * x[0], -1.0], [-2 * x[0], 1.0]]),
    }
    on = {"type": "eq", "fun": lambda x: 2 * x[0] + x[1] - 1, "jac": lambda x: np.array([2.0, 1])}
    arguments = {"method": "SLSQP", "jac": EXACT["jac"], "constraints": [on, below], "bounds": BOX}
    ours = minimize(rosen, START, options={"ftol": 1e-9, "disp": True}, **arguments)
    assert capsys.readouterr().out.startswith("Optimization terminated successfully.")
    theirs = scipys(rosen, START, options={"ftol": 1e-15}, **arguments)
    for field in ("x", "fun", "jac", "multipliers"):
        close(ours[field], theirs[field], 1e-6)


def test_the_example_in_scipys_docstring_gives_its_multipliers_and_sensitivity():
    def solve(margin):
        rows = (
            {"type": "ineq", "fun": lambda x, m: x[0] - 2 * x[1] + 2 - m, "args": [margin]},
            {"type": "ineq", "fun": lambda x: -x[0] - 2 * x[1] + 6},
            {"type": "INEQ", "fun": lambda x: -x[0] + 2 * x[1] + 2},
        )
        distance = lambda x, y: (x[0] - 1) ** 2 + (x[1] - y) ** 2  # noqa: E731
        return minimize(distance, (2, 0), 2.5, bounds=((0, None), (0, None)), constraints=rows)

    result = solve(0.0)
    close(result.x, [1.4, 1.7])
    close(result.multipliers, [0.8, 0, 0])
    with no_compiling():
        close(solve(0.01).fun - result.fun, 0.00802)
        failed = solve(100.0)
    assert not failed.success and failed.status == jd.Status.INFEASIBLE
    assert ">= 0" in failed.message and failed.constr_violation > 1


def test_an_unconstrained_problem_has_the_inverse_hessian():
    with pytest.warns(OptimizeWarning, match="no method 'BFGS'"):
        result = minimize(rosen, [1.3, 0.7, 0.8, 1.9, 1.2], method="BFGS", options={"gtol": 1e-10})
    close(result.x, 1.0, 1e-9)
    close(result.hess_inv @ scipy.optimize.rosen_hess(np.ones(5)), np.eye(5), 1e-6)


def test_two_sided_rows_have_their_multipliers_in_slsqps_order():
    target = np.array([3.0, -4.0, 5.0, -6.0, 7.0, 8.0])
    unit = np.eye(6)
    rows = [
        LinearConstraint(scipy.sparse.csr_array(unit[:2]), [1, -1], [1, 1]),
        NonlinearConstraint(lambda x: x[2:4], -2, [2, np.inf]),
        {"type": "eq", "fun": lambda x: x[4]},
    ]

    def distance(x, count, half, scale):  # Each of these would fail if it were traced.
        return jnp.sum((x[:count] - target) ** 2) * math.sqrt(scale) / (2 if half else 1)

    arguments = {"args": (6, True, 1.0), "constraints": rows, "bounds": [(None, 7.5)]}
    ours, theirs = (
        run(distance, np.zeros(6), tol=1e-12, **arguments) for run in (minimize, scipys)
    )
    close(ours.x, [1, -1, 2, -2, 0, 7.5])
    close(ours.multipliers, theirs.multipliers, 1e-5)
    close(np.concatenate(ours.v), [2, -3, 3, -4, 7, 0, 0, 0, 0, 0, 0.5])


def test_a_large_sparse_problem_has_operators_for_jacobians():
    size = 2000
    steps = scipy.sparse.eye_array(size - 1, size, k=1) - scipy.sparse.eye_array(size - 1, size)
    # The nearest rising sequence to one that falls in pairs is the mean of each pair.
    data = np.repeat(np.arange(size / 2), 2) + np.tile([0.25, -0.25], size // 2)
    result = minimize(
        lambda x: jnp.sum((x - data) ** 2),
        np.zeros(size),
        method="trust-constr",
        constraints=LinearConstraint(steps, 0),
        options={"sparsity": "sparse"},
    )
    close(result.x, np.repeat(np.arange(size / 2), 2), 1e-6)
    (jacobian,) = result.jac
    assert isinstance(jacobian, LinearOperator)
    close(jacobian @ data, steps @ data, 1e-12)
    close(jacobian.T @ result.v[0], -result.grad, 1e-6)


@pytest.mark.parametrize("wrap", [lambda f: f, jax.jit], ids=["plain", "jitted"])
def test_numpy_data_keep_their_digits_and_still_serve_float32_code(wrap):
    data = np.arange(3) / 7
    distance = wrap(lambda x: jnp.sum((x - data) ** 2))
    for _ in range(2):
        close(jax.jit(jax.grad(distance))(data + 1), 2, 1e-6)
        close(minimize(distance, np.zeros(3), jac=jax.grad(distance)).x, data, 1e-13)
    assert jax.jit(lambda x: x - data)(jnp.ones(3)).dtype == np.float32


def with_gradient(x):
    return rosen(x), jax.grad(rosen)(x)


@pytest.mark.parametrize("arguments", [{}, {"fun": with_gradient, "jac": True}], ids=["f", "f, g"])
def test_it_is_a_method_for_scipys_own_minimize(arguments):
    steps = []
    result = tutorial(
        scipy.optimize.minimize, method=minimize, tol=1e-12, callback=steps.append, **arguments
    )
    close(result.x, TUTORIAL_X, 2e-6)
    assert result.residual < 1e-12 and len(steps) == result.nit


def test_limits_and_tolerances_are_honoured_without_compiling():
    whole = tutorial()
    with no_compiling():
        short = tutorial(options={"maxiter": 1})
        loose = tutorial(options={"ftol": 1e-2})
        tight = tutorial(tol=1e-2, options={"gtol": 1e-13, "xtol": 0})
    assert (short.success, short.status, short.nit) == (False, jd.Status.MAX_ITER, 1)
    assert loose.nit < whole.nit and tight.residual <= 1e-13


def test_callbacks_of_every_form_see_every_step():
    points, named, states = [], [], []
    result = tutorial(callback=points.append, options={"return_all": True})
    tutorial(callback=lambda intermediate_result: named.append(intermediate_result))
    tutorial(callback=lambda x, state: states.append(state), method="trust-constr")
    close(result.allvecs, [START, *points], 0)
    close(points[-1], tutorial().x, 1e-12)
    for seen in (named, states):
        assert [state.nit for state in seen] == list(range(1, result.nit + 1))
        close([state.x for state in seen], points, 0)
        close([state.fun for state in seen], [scipy.optimize.rosen(x) for x in points], 1e-12)


def test_a_callback_can_stop_the_solve():
    def raising(intermediate_result):
        if intermediate_result.nit == 2:
            raise StopIteration

    second = tutorial(options={"return_all": True}).allvecs[2]
    for callback in (raising, lambda x, state: state.nit == 2):
        result = tutorial(callback=callback)
        assert (result.success, result.status, result.nit) == (False, 99, 2)
        close(result.x, second, 0)


def test_verbose_prints_a_line_for_each_step(capsys):
    solver = jd.StabilizedSQP(globalize=False)
    result = minimize(lambda x: (x - 1 / 3) ** 2, 0, method=solver, options={"verbose": 2})
    lines = capsys.readouterr().out.splitlines()
    assert lines[1].split()[:2] == ["0", "1.11111111e-01"]
    assert lines[result.nit + 1].split()[0] == str(result.nit)


def test_bounds_are_kept_on_the_way_or_else_there_is_a_warning():
    box, points = Bounds(BOX.lb, [0.5, 2], keep_feasible=True), []
    close(minimize(rosen, [-1, 3], bounds=box, callback=points.append).x, [0.5, 0.25])
    assert np.all((box.lb <= points) & (points <= box.ub))
    with pytest.warns(OptimizeWarning, match="keep_feasible"):
        minimize(rosen, START, method=jd.StabilizedSQP(globalize=False), bounds=box)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"options": {"initial_tr_radius": 2.0, "maxitr": 3}}, "initial_tr_radius, maxitr"),
        ({"eps": 1e-6}, "no effect here: eps"),
        ({"tol": 1e-20}, "beyond float64"),
        ({"method": "Nelder-Mead"}, "no method"),
        ({"jac": "2-point"}, "jac='2-point' is replaced"),
        ({"hess": SR1()}, r"hess=SR1\(\) is replaced"),
        ({"curves": {"jac": parabolas_jac, "hess": "2-point"}}, r"\[1\].hess='2-point'"),
        ({"curves": {"jac": "2-point", "hess": BFGS(), "keep_feasible": True}}, "keep_feasible"),
        ({"curves": {"finite_diff_rel_step": 1e-3}}, "finite_diff_rel_step"),
        ({"jac": lambda x: 1.01 * EXACT["jac"](x)}, "jac given for fun differs"),
        ({"hess": lambda x: np.eye(2)}, "hess given for fun differs"),
        ({"hessp": lambda x, p: p}, "hessp given for fun differs"),
        ({"fun": lambda x: (rosen(x), x), "jac": True}, "jac given for fun differs"),
        ({"curves": {"jac": lambda x: np.transpose(parabolas_jac(x))}}, r"\[1\] differs"),
        ({"curves": {"hess": lambda x, v: parabolas_hess(x, -v)}}, r"\[1\] differs"),
        ({"jac": lambda x: x[5]}, "could not be checked .IndexError"),
    ],
)
def test_what_cannot_be_honoured_gives_one_warning_and_the_right_answer(arguments, message):
    with pytest.warns(OptimizeWarning, match=message) as caught:
        result = tutorial(**arguments)
    assert [warning.filename for warning in caught] == [__file__]
    close(result.x, TUTORIAL_X, 2e-6)


@pytest.mark.parametrize(
    ("arguments", "error", "message"),
    [
        ({"fun": scipy.optimize.rosen}, TypeError, "fun passes a traced value to NumPy"),
        ({"constraints": {"type": "eq", "fun": np.sin}}, TypeError, r"constraints\[0\] passes"),
        ({"fun": lambda x: x}, ValueError, "fun must return a scalar"),
        ({"jac": True}, TypeError, "must return a pair"),
        ({"jac": "4-point"}, ValueError, "jac must be a function"),
        ({"x0": np.eye(2)}, ValueError, "one dimension"),
        ({"x0": [1j, 0]}, TypeError, "real numbers"),
        ({"method": "simplex"}, ValueError, "Unknown method"),
        ({"method": "SLSQP", "solver": jd.InteriorPoint()}, ValueError, "one of them"),
        ({"tol": -1}, ValueError, "tol must be"),
        ({"options": {"maxiter": -1}}, ValueError, "whole number"),
        ({"callback": 3}, TypeError, "callback must be"),
        ({"bounds": [(0, 1)] * 3}, ValueError, "for 2 unknowns"),
        ({"bounds": [(0, 1), (2, 1)]}, ValueError, r"x\[1\] no value"),
        ({"constraints": [rosen]}, TypeError, "Give a LinearConstraint"),
        ({"constraints": {"type": ">=", "fun": rosen}}, ValueError, "'eq' or 'ineq'"),
        ({"constraints": LinearConstraint([1, 2, 3], 0)}, ValueError, "3 columns"),
        ({"constraints": NonlinearConstraint(parabolas, [0] * 3, 1)}, ValueError, "has 2 rows"),
        ({"constraints": NonlinearConstraint(parabolas, np.nan, 1)}, ValueError, "no number meets"),
    ],
)
def test_bad_input_is_an_error_that_names_it(arguments, error, message):
    with pytest.raises(error, match=message):
        minimize(**{"fun": rosen, "x0": START} | arguments)


def test_a_transformation_is_an_error_that_names_the_cure():
    for function in (lambda p: minimize(rosen, p).x, lambda p: minimize(lambda x: x @ p, START).x):
        with pytest.raises(TypeError, match=r"use jd\.solve"):
            jax.jit(function)(START)
