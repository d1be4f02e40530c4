"""Outside `jit`, a solve sees what a plain call of its functions sees, and compiles them once."""

import collections
import dataclasses
import functools
import gc
import sys
import types

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.extend.core import jaxprs_in_params
from scipy.optimize import NonlinearConstraint, OptimizeWarning

import jaxopt_degen as jd
from benchmarks.harness.timing import compilations
from jaxopt_degen.problems.base import flatten
from jaxopt_degen.runtime.tracing.garbage import rarely_collecting
from jaxopt_degen.scipy import minimize
from jaxopt_degen.solvers.loop import Loop
from jaxopt_degen.solvers.run import Task
from tests.support import close, squared_distance

ORIGIN = np.zeros(2)


def by_solve(objective):
    return jd.solve(jd.NLP(objective, ORIGIN)).x


@functools.cache
def _make_problem(objective):
    """The same function for each sweep, as a user's would be."""
    return lambda start: jd.NLP(objective, start)


def by_sweep(objective):
    return jd.sweep(_make_problem(objective), ORIGIN[None]).x[0]


def by_minimize(objective):
    return minimize(objective, ORIGIN).x


each_entry = pytest.mark.parametrize("minimizer", [by_solve, by_sweep, by_minimize])


class Design:
    def __init__(self):
        self.catalogue = [types.SimpleNamespace(target=np.full(2, v)) for v in (1.0, 2.0, 3.0)]
        self.material = None

    def cost(self, x):
        return squared_distance(x, self.material.target)


@each_entry
def test_an_attribute_may_be_set_to_another_object_that_was_already_in_reach(minimizer):
    design = Design()
    for material in design.catalogue:
        design.material = material
        close(minimizer(design.cost), material.target)


@each_entry
def test_the_code_of_a_function_may_be_replaced(minimizer):
    def objective(x):
        return squared_distance(x, np.full(2, 1.0))

    def edited(x):
        return squared_distance(x, np.full(2, 2.0))

    close(minimizer(objective), [1, 1])
    objective.__code__ = edited.__code__
    close(minimizer(objective), [2, 2])


@each_entry
def test_a_setting_may_change_in_a_module_that_the_function_imports(minimizer, monkeypatch):
    def objective(x):
        import design_settings

        return squared_distance(x, design_settings.target)

    settings = types.ModuleType("design_settings")
    monkeypatch.setitem(sys.modules, settings.__name__, settings)
    for settings.target in (np.full(2, 1.0), np.full(2, 2.0)):
        close(minimizer(objective), settings.target)


@each_entry
@pytest.mark.parametrize("shape", [(2,), ()])
def test_a_float64_array_may_change_while_a_jitted_function_holds_it_in_float32(minimizer, shape):
    target = np.ones(shape)
    other = jax.jit(lambda x: x * target)

    def objective(x):
        return squared_distance(x, target)

    with jax.enable_x64(False):
        for _ in range(3):
            other(ORIGIN)
            close(minimizer(objective), target + ORIGIN, 1e-4)
            target += 5


def aligned(size):
    """A buffer that JAX takes over without a copy."""
    room = np.empty(8 * size + 64, np.uint8)
    return room[-room.ctypes.data % 64 :][: 8 * size].view(float)


@pytest.mark.parametrize("entry", ["solve", "sweep", "minimize", "closure"])
def test_a_buffer_may_be_refilled_while_earlier_solves_are_running(entry):
    q, identity, start = aligned(200), np.eye(200), np.zeros(200)

    def objective(x):
        return x @ x / 2 + q @ x

    def make_problem(q):
        return jd.QP(identity, q)

    begin = {
        "solve": lambda: jd.solve(make_problem(q)),
        "sweep": lambda: jd.sweep(make_problem, q[None]),
        "minimize": lambda: minimize(objective, start),
        "closure": lambda: jd.solve(jd.NLP(objective, start)),
    }[entry]
    solutions = []
    for q[:] in range(20):
        solutions.append(begin())
    for value, solution in enumerate(solutions):
        close(np.ravel(solution.x), np.full(200, -value), 1e-6)


def test_a_global_or_an_object_in_args_may_change(monkeypatch):
    @dataclasses.dataclass
    class Parameters:
        target: np.ndarray

    for value in (1.0, 2.0):
        target = np.full(2, value)
        monkeypatch.setitem(globals(), "TARGET", target)
        close(by_solve(lambda x: squared_distance(x, globals()["TARGET"])), target)
        problem = jd.NLP(
            lambda x, p: squared_distance(x, p.target), ORIGIN, args=Parameters(target)
        )
        close(jd.solve(problem).x, target)


def test_a_second_solve_traces_once_and_compiles_nothing():
    def quartic(x, p):
        return (x - p) ** 2 + x**4

    chex.clear_trace_counter()
    objective = chex.assert_max_traces(quartic, n=2)
    jd.solve(jd.NLP(objective, 0.0, args=3.0))
    with compilations() as compiled:
        solution = jd.solve(jd.NLP(objective, 5.0, args=18.0), tol=1e-10, max_iter=77)
    assert not compiled
    close(solution.x, 2)


@pytest.mark.parametrize("activation", [lambda x: x, jax.nn.relu, jax.nn.softplus])
def test_a_new_lambda_that_computes_the_same_compiles_nothing(activation):
    def solved(target):
        return by_solve(lambda x: squared_distance(activation(x + 50), target + 50))

    solved(np.array([1.0, 2.0]))
    with compilations() as compiled:
        x = solved(np.array([3.0, 4.0]))
    assert not compiled
    close(x, [3, 4])


def test_functions_that_differ_only_in_a_custom_derivative_are_told_apart():
    def tilted(slope):
        @jax.custom_jvp
        def square(x):
            return x @ x / 2

        square.defjvp(lambda x, v: (square(*x), (x[0] - slope) @ v[0]))
        return jd.solve(jd.NLP(square, ORIGIN), jd.StabilizedSQP(globalize=False)).x

    close(tilted(np.ones(2)), [1, 1])
    close(tilted(np.full(2, 2.0)), [2, 2])
    with compilations() as compiled:
        close(tilted(np.ones(2)), [1, 1])
    assert not compiled


@pytest.mark.parametrize(
    "limits",
    [{"bounds": [(0, 2e19)] * 2}, {"constraints": NonlinearConstraint(jnp.sum, -1, 2e19)}],
)
def test_minimize_warns_when_it_reads_a_finite_limit_as_infinite(limits):
    with pytest.warns(OptimizeWarning, match=r"2e\+19 .* is read as infinite"):
        close(minimize(lambda x: squared_distance(x, 1), ORIGIN, **limits).x, [1, 1], 1e-6)


def test_the_collector_is_as_it_was_once_the_last_call_has_left():
    usual = gc.get_threshold()
    first, second = rarely_collecting(), rarely_collecting()
    first.__enter__()
    second.__enter__()
    first.__exit__(None, None, None)
    assert gc.get_threshold()[0] > usual[0]
    second.__exit__(None, None, None)
    with pytest.raises(TypeError):
        jd.solve(None)
    assert gc.get_threshold() == usual


def test_each_entry_point_to_the_users_functions_has_one_jaxpr():
    problem = jd.NLP(lambda x: x @ x, jnp.ones(2), eq=lambda x: x[0] * x[1] - 1)
    model = flatten(problem).model
    task = Task(model, None, jnp.asarray(1e-8), jnp.int32(10))
    found = collections.defaultdict(set)

    def search(jaxpr):
        for equation in getattr(jaxpr, "jaxpr", jaxpr).eqns:
            if equation.params.get("name", "").startswith("user_"):
                found[equation.params["name"]].add(equation.params["jaxpr"])
            for inner in jaxprs_in_params(equation.params):
                search(inner)

    search(jax.make_jaxpr(Loop(jd.InteriorPoint(), 0, False))(task))
    assert {"user_values", "user_evaluate", "user_hessian"} <= set(found)
    assert all(len(jaxprs) == 1 for jaxprs in found.values())
