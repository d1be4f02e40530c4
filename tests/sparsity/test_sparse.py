"""Every solver and the derivative rule on sparse problems with planted solutions."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse as sp
from jax.experimental.sparse import BCOO, BCSR

import jaxopt_degen as jd
from tests.support import close, each_nlp_solver

N = 120
GRID = np.linspace(0, 1, N)
ACTIVE = np.arange(N - 1) % 3 == 0
BAND = sp.eye_array(N) + sp.eye_array(N, k=1)


def planted(scale):
    return scale * (1 + GRID)


def links(x):
    return x[1:] ** 2 + x[:-1] ** 2


def chain(scale, sparsity="auto"):
    """A projection whose solution is `planted`: each active row comes twice, beside a dense one."""
    solution = planted(scale)
    limits = links(solution) + ~ACTIVE
    target = solution + 0.5 + jax.grad(lambda x: 0.1 * jnp.sum(ACTIVE * links(x)))(solution)
    return jd.NLP(
        lambda x: jnp.sum((x - target) ** 2) / 2,
        np.zeros(N, target.dtype),
        eq=lambda x: jnp.sum(x - solution),
        ineq=lambda x: [links(x) - limits, 2 * (links(x) - limits)],
        lb=-1.0,
        sparsity=sparsity,
    )


@pytest.mark.parametrize("solver", [jd.InteriorPoint(), jd.StabilizedSQP(), jd.VIPathFollowing()])
def test_a_degenerate_chain_is_found_to_be_sparse_and_solved(solver):
    assert jd.backend(chain(1.0)).sparse
    solution = jd.solve(chain(1.0), solver, tol=1e-11)
    assert solution.success
    close(solution.x, planted(1.0), 1e-9)


def test_float32():
    with jax.enable_x64(False):
        solution = jd.solve(chain(1.0))
        assert solution.success and solution.x.dtype == np.float32
        close(solution.x, planted(1.0), 1e-3)


@each_nlp_solver
def test_the_papers_step_squares_the_error(solver):
    solved = jd.solve(chain(1.0), jd.InteriorPoint(), tol=1e-11)
    start = solved.x + 1e-6 * np.cos(np.arange(N)), solved.multipliers
    local = type(solver)(globalize=False)
    close(jd.solve(chain(1.0), local, warm_start=start, max_iter=1).x, planted(1.0), 1e-8)


def test_a_sweep_has_right_gradients_beside_a_bad_lane():
    def total(scales):
        solution = jd.sweep(chain, scales)
        return jnp.nansum(solution.x**2), solution

    scales = np.linspace(0.5, 2, 11)
    scales[3] = np.nan
    gradient, solution = jax.jit(jax.grad(total, has_aux=True))(scales)
    good = np.isfinite(scales)
    np.testing.assert_array_equal(solution.success, good)
    close(solution.x[good], planted(scales[good, None]), 1e-6)
    close(gradient[good], 2 * scales[good] * np.sum(planted(1.0) ** 2), 1e-4)


def test_a_supplied_pattern_is_used_and_a_missing_entry_is_no_success():
    def make_problem(coupling):
        return jd.NLP(
            lambda x: jnp.sum((x - 1) ** 2),
            np.zeros(N),
            eq=lambda x: x[0] + coupling * x[1],
            sparsity=jd.Sparsity(jacobian=np.eye(1, N), hessian=BAND),
        )

    solution = jd.sweep(make_problem, np.array([0.0, 0.1]))
    np.testing.assert_array_equal(solution.status, [jd.Status.SOLVED, jd.Status.INVALID])
    close(solution.x[0], np.arange(N) > 0)


def convection(x):
    padded = jnp.pad(x, 1)
    return 2 * x - 3 * padded[:-2] + padded[2:]


def test_a_nonsymmetric_vi_and_its_gradient():
    def solution(scale):
        x = planted(scale) * (GRID > 0.3)
        offset = (GRID <= 0.3) - convection(x) - x**3
        return jd.solve(jd.VI(lambda x: convection(x) + x**3 + offset, np.ones(N), lb=0.0)).x

    assert jd.backend(jd.VI(convection, np.ones(N), lb=0.0)).sparse
    value, slope = jax.jit(jax.value_and_grad(lambda scale: solution(scale) @ GRID))(1.0)
    close([value, slope], (planted(1.0) * (GRID > 0.3)) @ GRID, 1e-6)


def program():
    """A QP with a singular P and dependent rows, and its solution."""
    rng = np.random.default_rng(0)
    root = sp.diags_array([1.0, -1.0], offsets=[0, 1], shape=(N - 1, N))
    A = sp.csr_array(np.ones((2, N)))
    G = sp.csr_array(BAND)[::2]
    x, tight = rng.normal(size=N), np.arange(N // 2) % 2 == 0
    P = sp.coo_array(root.T @ root)
    data = {"P": P, "q": -P @ x - G.T @ tight - 1, "G": G, "h": G @ x + ~tight, "A": A, "b": A @ x}
    return data, x


def _with_repeats(matrix):
    entries = matrix.tocoo()
    indices = np.tile(np.stack([entries.row, entries.col], axis=1), (2, 1))
    padded = np.append(np.tile(entries.data / 2, 2), 9.0), np.vstack([indices, matrix.shape])
    return BCOO(padded, shape=matrix.shape)


@pytest.mark.parametrize(
    "convert",
    [sp.csc_matrix, sp.lil_array, BCOO.from_scipy_sparse, BCSR.from_scipy_sparse, _with_repeats],
)
def test_a_qp_stays_sparse_in_every_format(convert):
    data, x = program()
    problem = jd.QP(**(data | {name: convert(data[name]) for name in "PGA"}))
    assert jd.backend(problem).factor_entries < 10 * N
    close(jd.solve(problem, tol=1e-10, throw=True).x, x)


def test_one_triangle_and_an_indefinite_sparse_p_are_invalid():
    data, _ = program()
    P = data["P"]
    for entries in (P.data * (P.row <= P.col), P.data - 1.0 * (P.row == P.col)):
        changed = sp.coo_array((entries, P.coords))
        assert jd.solve(jd.QP(**(data | {"P": changed}))).status == jd.Status.INVALID


def test_derivatives_reach_the_entries_of_a_bcoo():
    data, _ = program()
    P, G = (BCOO.from_scipy_sparse(data[name]) for name in "PG")

    def loss(p, g):
        changed = {
            "P": BCOO((p, P.indices), shape=P.shape),
            "G": BCOO((g, G.indices), shape=G.shape),
        }
        problem = jd.QP(**(data | changed))
        assert jd.backend(problem).sparse
        return jnp.sum(jnp.sin(jd.solve(problem, tol=1e-12).x))

    both = jax.jit(jax.value_and_grad(loss, argnums=(0, 1)))
    rng, step = np.random.default_rng(1), 1e-6
    dp, dg = P.data * rng.random(P.nse) * (P.data > 0), rng.normal(size=G.nse)
    above, below = (both(P.data + t * dp, G.data + t * dg)[0] for t in (step, -step))
    _, (by_p, by_g) = both(P.data, G.data)
    np.testing.assert_allclose(by_p @ dp + by_g @ dg, (above - below) / (2 * step), rtol=1e-5)


def test_a_sparse_lp_and_its_certificate():
    def cover(most):
        return jd.LP(np.ones(N), G=-sp.csr_array(BAND)[::2], h=-np.ones(N // 2), lb=0.0, ub=most)

    assert jd.backend(cover(1.0)).sparse
    close(jd.solve(cover(1.0), throw=True).value, N / 2, 1e-6)
    assert jd.solve(cover(0.4)).status == jd.Status.INFEASIBLE


def test_a_mixed_lcp_with_a_skew_matrix():
    M = sp.eye_array(N, k=1) - sp.eye_array(N, k=-1)
    bounded = np.arange(N) < N // 2
    x = planted(1.0) * (np.arange(N) >= 20)
    problem = jd.LCP(M, (x == 0) - M @ x, lb=np.where(bounded, 0.0, -np.inf))
    assert jd.backend(problem).sparse
    close(jd.solve(problem, tol=1e-10, throw=True).x, x)


def test_mixed_and_traced_matrices():
    data, _ = program()
    assert jd.backend(jd.QP(**(data | {"A": data["A"].toarray()}))).sparse
    assert not jd.backend(jd.QP(**(data | {"P": data["P"].toarray()}))).sparse
    with pytest.raises(ValueError, match=r"G has shape \(60, 119\)"):
        jd.solve(jd.QP(**(data | {"G": data["G"][:, 1:]})))
    with pytest.raises(TypeError, match="P is complex"):
        jd.QP(1j * data["P"], data["q"])
    huge = BCOO.from_scipy_sparse(sp.eye_array(50_000))
    with pytest.raises(MemoryError, match=r"indices are traced.*close over"):
        jax.jit(lambda M: jd.solve(jd.LCP(M, np.ones(50_000))))(huge)


def test_a_constant_at_the_end_of_a_long_chain_still_gives_a_pattern():
    def objective(x):
        weights = jnp.arange(200.0)
        for _ in range(600):
            weights = weights + 1
        return jnp.sum(weights * x**2) + jnp.sum(jnp.diff(x) ** 2)

    assert jd.backend(jd.NLP(objective, np.ones(200))).sparse
