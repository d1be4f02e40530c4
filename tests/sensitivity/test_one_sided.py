"""One-sided derivatives against closed forms and one-sided differences."""

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse as sp

import jaxopt_degen as jd
from benchmarks.one_sided import AGREEMENT, KINK, compare
from benchmarks.problems.kinks import FAMILIES, N, draw
from tests.support import close


def slope(name, data, direction):
    direction = np.array(direction, float)
    make_problem = FAMILIES[name].make_problem
    return jd.directional_derivative(make_problem, (data, 0 * direction), (None, direction))


@pytest.mark.parametrize("name", ["NLP", "QP", "LP", "VI"])
def test_derivatives_agree_with_differences_on_both_sides_of_a_kink(name):
    slopes, differences = compare(name, 20)
    assert np.all(np.abs(differences.sum(axis=0)).max(axis=1) > KINK)
    close(slopes, differences, AGREEMENT)


@pytest.mark.parametrize(
    ("inner", "outer", "radius"),
    [(1, 0, 4), (-1, 0, 2), (0, 1, 2), (0, -1, 4), (1, 1, 2), (0, 0, 2)],
)
def test_the_two_circles_follow_the_one_that_holds(inner, outer, radius):
    # Where the radii tie, the rank is not constant, and the circle that curves more holds.
    close(slope("two circles", np.eye(3), [inner, outer, 1]), [-min(inner, outer), -radius], 1e-8)


def test_the_derivative_scales_with_the_direction_and_not_with_the_rows():
    data, direction = next(draw("QP", 1))
    expected = slope("QP", data, direction)
    close(slope("QP", data, 1e-9 * direction) / 1e-9, expected)
    close(slope("QP", data, 0 * direction), 0)
    scales = 10.0 ** np.array([6, -6, 3, 0, -3, 6, -6])
    rows = {
        name: (scales * getattr(data, name).T).T for name in ("normals", "slack", "drifts", "turns")
    }
    close(slope("QP", data._replace(**rows), direction), expected)


def test_where_there_is_no_derivative_the_result_is_nan():
    data, direction = next(draw("QP", 1))
    free = data._replace(slack=np.arange(7.0), room=np.ones(N), force=np.zeros(N))
    assert np.isfinite(slope("QP", free, direction)).all()
    not_unique = free._replace(matrix=np.zeros((N, N)), pushes=0 * data.pushes)
    failed = free._replace(force=np.full(N, np.nan))
    for broken in (not_unique, failed):
        assert np.isnan(slope("QP", broken, direction)).all()
    # An inequality along the equality opens on one side, and leaves nothing feasible on the other.
    normals, drifts = data.normals.copy(), np.zeros((7, 3))
    normals[1], drifts[1] = normals[0], 1.0
    touching = free._replace(normals=normals, drifts=drifts, slack=free.slack * (np.arange(7) > 1))
    assert np.isfinite(slope("QP", touching, [1, 0, 0])).all()
    assert np.isnan(slope("QP", touching, [-1, 0, 0])).all()


def test_a_solution_that_moves_like_a_root_has_no_derivative():
    def quartic(p):
        return jd.NLP(lambda z: z[0] ** 4 + z[1] ** 2 - p * z[0], np.ones(2))

    assert np.isnan(jd.directional_derivative(quartic, 0.0, 1.0)).all()
    close(jd.directional_derivative(quartic, 4.0, 1.0), [1 / 12, 0])


def test_a_batch_under_jit_is_traced_once_and_a_failure_stays_in_its_lane():
    def contact(p):
        return jd.LCP(jnp.array([[1.0, 1.0], [-1.0, 1.0]]), p["q"], lb=p["floor"])

    @jax.jit
    @jax.vmap
    @chex.assert_max_traces(1)
    def slopes(q, dq, dfloor):
        return jd.directional_derivative(contact, {"q": q, "floor": 0}, {"q": dq, "floor": dfloor})

    q = np.array([[0, 0], [0, 0], [0, 0], [0, 0], [np.nan, 0]])
    dq, dfloor = np.array([[1.0, 1], [-1, 2], [-2, 0], [0, 0], [1, 1]]), np.array([0, 0, 0, 1.0, 0])
    for scale in (1, 2):
        result = slopes(q, scale * dq, scale * dfloor)
        close(result[:4], scale * np.array([[0, 0], [1, 0], [1, 1], [1, 1]]))
        assert np.isnan(result[4]).all()


def test_a_sparse_problem_in_float32():
    n = 300
    pairs = sp.kron(sp.eye_array(n // 2), np.ones((1, 2)), format="csr").astype(np.float32)

    def capped(target):
        # Each pair has a sum of at most 0, which is said twice and weakly active.
        P = sp.eye_array(n, format="csr", dtype=np.float32)
        return jd.QP(P, -target, sp.vstack([pairs, 2 * pairs]), np.zeros(n, np.float32))

    direction = np.random.default_rng(0).standard_normal(n).astype(np.float32)
    result = jd.directional_derivative(capped, np.zeros(n, np.float32), direction)
    assert result.dtype == np.float32
    close(result, direction - pairs.T @ np.maximum(pairs @ direction, 0) / 2, 1e-3)


@pytest.mark.parametrize("kind", [jd.NLP, jd.VI])
def test_the_result_has_the_structure_of_x_under_strict_promotion(kind):
    def problem(p):
        main = (lambda z: z["a"] @ z["a"] * p) if kind is jd.NLP else (lambda z: z)
        start = {"a": np.ones(2, np.float32)}
        return kind(main, start, eq=lambda z: z["a"].sum() - p, ineq=lambda z: z["a"] - 3, ub=4)

    with jax.numpy_dtype_promotion("strict"):
        one = np.float32(1)
        result = jax.eval_shape(lambda p: jd.directional_derivative(problem, p, p), one)
    assert result == {"a": jax.ShapeDtypeStruct((2,), np.float32)}


def test_bad_input_is_an_error_that_names_it():
    def ramp(p):
        return jd.LCP(1.0, -p)

    with pytest.raises(TypeError, match="make_problem must be a function"):
        jd.directional_derivative(ramp(0.0), 0.0, 1.0)
    with pytest.raises(TypeError, match="must return a problem"):
        jd.directional_derivative(lambda p: p, 0.0, 1.0)
    with pytest.raises(ValueError, match=r"direction has shape \(2,\)"):
        jd.directional_derivative(ramp, 0.0, np.ones(2))
    with pytest.raises(ValueError, match="direction has the structure"):
        jd.directional_derivative(ramp, {"a": 0.0}, {"b": 1.0})
    with pytest.raises(TypeError, match="cannot itself be differentiated"):
        jax.grad(lambda p: jd.directional_derivative(ramp, p, 1.0)[0])(0.0)
