"""A function that offers one mode of differentiation gets all the others."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from numpy.testing import assert_allclose

import jaxopt_degen as jd
from jaxopt_degen.problems.base import flatten, flattening
from jaxopt_degen.scipy import minimize
from tests.support import close


def by_iteration(a):
    """Heron's square root, which has forward mode alone."""
    roundoff = 4 * jnp.finfo(a.dtype).eps
    return lax.while_loop(
        lambda r: jnp.any(jnp.abs(r * r - a) > roundoff * a), lambda r: (r + a / r) / 2, a + 1
    )


@jax.custom_vjp
def by_rule(a):
    """It has reverse mode alone, to any order."""
    return jnp.sqrt(a)


by_rule.defvjp(lambda a: (by_rule(a),) * 2, lambda root, change: (change / (2 * root),))


def in_numpy(function, a, *more):
    return jax.pure_callback(function, jax.ShapeDtypeStruct(a.shape, a.dtype), a, *more)


def checked_root(a):
    assert np.all(a >= 0.01), "evaluated outside the bounds"
    return np.sqrt(a)


@jax.custom_vjp
def by_callback(a):
    """It has one derivative, and cannot be batched."""
    return in_numpy(checked_root, a)


by_callback.defvjp(
    lambda a: (by_callback(a), a),
    lambda a, change: (in_numpy(lambda a, change: change / (2 * np.sqrt(a)), a, change),),
)

ROOTS = by_iteration, by_rule, by_callback
TARGET = np.array([1.0, 3.0])


def problem(root, target, **options):
    """The roots are the projection of `target` on a line, whose row is given twice."""
    return jd.NLP(
        lambda x, target: jnp.sum((root(x) - target) ** 2),
        jnp.ones(2, target.dtype),
        args=target,
        eq=lambda x, _: jnp.array([1, 2], x.dtype) * (root(x).sum() - 3),
        lb=0.01,
        **options,
    )


def solution_of(target):
    return (target - (target.sum() - 3) / 2) ** 2


def first_row(root):
    """A function of `x` and of the data, as the solvers see it."""

    def function(z):
        model = flatten(
            jd.NLP(lambda x, p: x[0], z[:2], args=z[2:], eq=lambda x, p: root(x * p) * x[::-1])
        ).model
        return model.functions(z[:2])[1]

    return function


@pytest.mark.parametrize("root", ROOTS)
@pytest.mark.parametrize(
    "transform",
    [
        jax.jacfwd,
        jax.jacrev,
        jax.hessian,
        lambda f: jax.jacrev(jax.jacfwd(f)),
        lambda f: jax.jacrev(jax.jacrev(lambda z: jax.vmap(f)(jnp.stack([z, 2 * z])))),
    ],
    ids=["forward", "reverse", "hessian", "reverse-over-forward", "twice-reverse-over-vmap"],
)
def test_every_mode_gives_the_derivative_of_the_plain_function(root, transform):
    z = np.array([0.5, 2.0, 3.0, 0.25])
    found, expected = (jax.jit(transform(first_row(r)))(z) for r in (root, jnp.sqrt))
    close(found, expected, 1e-8 if root is by_callback else 1e-13)


@pytest.mark.parametrize("root", [by_iteration, by_rule])
def test_more_unknowns_and_rows_than_are_taken_at_a_time(root):
    x, along = np.linspace(1, 2, 70), np.cos(np.arange(70.0))
    model = flatten(jd.NLP(lambda x: root(x).sum(), x, eq=root, sparsity="dense")).model
    close(jax.jit(model.operator)(x), 0.5 / np.sqrt(x), 1e-14)
    slopes = jax.jit(lambda x: jax.jvp(model.functions, (x,), (along,))[1][1])(x)
    close(slopes, 0.5 * along / np.sqrt(x), 1e-14)


def test_a_difference_stays_within_the_bounds():
    model, x = flatten(problem(by_callback, TARGET)).model.with_hessian(), np.array([0.01, 1.0])
    hessian = model.hessian(x, np.zeros(4)).entries
    assert_allclose(hessian, np.diag(TARGET / 2 * x**-1.5), rtol=2e-3)


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_a_solve_and_its_gradient_through_a_while_loop(dtype):
    def first(target):
        solution = jd.solve(problem(by_iteration, target))
        return solution.x[0], solution

    with jax.enable_x64(dtype is np.float64):
        gradient, solution = jax.jit(jax.grad(first, has_aux=True))(TARGET.astype(dtype))
    accuracy = 1e-9 if dtype is np.float64 else 1e-4
    assert solution.success
    close(solution.x, solution_of(TARGET), accuracy)
    close(gradient, [0.5, -0.5], accuracy)


def test_each_function_may_offer_another_mode():
    def x_of(target):
        mixed = problem(by_rule, target)
        mixed.eq = problem(by_iteration, target).eq
        return jd.solve(mixed).x

    close(jax.jit(jax.jacfwd(x_of))(TARGET), jax.jacfwd(solution_of)(TARGET), 1e-9)


def test_first_derivatives_alone_choose_the_approximation():
    assert jd.backend(problem(by_rule, TARGET)).hessian == "exact"
    found = jd.backend(problem(by_callback, TARGET))
    assert found.hessian == "approximate"
    assert "cannot differentiate objective or eq twice" in str(found)
    with pytest.raises(TypeError, match=r'hessian is "exact", but .* objective or eq twice'):
        jd.solve(problem(by_callback, TARGET, hessian="exact"))


@pytest.mark.parametrize(
    ("root", "cause"),
    [
        (lambda a: in_numpy(np.sqrt, a), "callbacks do not support JVP"),
        (lambda a: by_rule(by_iteration(a)), "does not work for lax.while_loop"),
    ],
)
def test_a_function_without_a_derivative_is_named_with_the_cause_and_the_cure(root, cause):
    rows = {"fine": jnp.sum, "opaque": root}
    with pytest.raises(
        TypeError, match=rf"(?s)differentiate ineq\['opaque'\].*{cause}.*custom_jvp"
    ):
        jd.solve(jd.NLP(jnp.sum, jnp.ones(2), ineq=rows))


def test_a_new_custom_vjp_is_the_same_program_only_if_its_rule_is():
    def code(factor):
        double = jax.custom_vjp(lambda a: 2 * a)
        double.defvjp(lambda a: (2 * a, None), lambda _, change: (factor * change,))
        return flattening(jd.NLP(lambda x: double(x).sum(), jnp.ones(2)))[0].code

    assert code(2.0) is code(2.0)
    assert code(2.0) is not code(3.0)


def test_minimize_takes_a_while_loop_and_the_approximation():
    def fun(x):
        return jnp.sum((by_iteration(x) - TARGET) ** 2)

    result = minimize(fun, [2, 2], bounds=[(0.1, 4)] * 2, options={"hessian": "approximate"})
    assert result.success
    close(result.x, [1, 4])
    close(result.jac, [0, -0.5])
