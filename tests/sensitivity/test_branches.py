"""One-sided derivatives where pairs change their branch."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxopt_degen as jd
from tests.support import close

COMPLIANCE = np.array([[2.0, 1.0, 0.0], [1.0, 2.0, 1.0], [0.0, 1.0, 2.0]])


def slopes(make_problem, params, directions):
    one = jax.vmap(lambda p, d: jd.directional_derivative(make_problem, p, d))
    return jax.jit(one)(params, directions)


def projection(p):
    # So large a constant hides from a solve what a short step gains by a change of branch.
    return jd.MPCC(
        lambda x: jnp.sum((x - p[:2]) ** 2) + p[2], jnp.ones_like(p[:2]), pairs=lambda x: tuple(x)
    )


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_a_projection_onto_two_axes_leaves_their_corner_along_the_nearer(dtype):
    cases = [
        ([0, 0, 0], [1, -1, 0], [1, 0]),
        ([0, 0, 0], [-1, 2, 0], [0, 2]),
        ([0, 0, 0], [-1, -1, 0], [0, 0]),
        ([0, 0, 0], [0, 0, 0], [0, 0]),
        ([0, 0, 1e9], [1, -1, 0], [1, 0]),
        ([0, 0, 1e9], [-1, 2, 0], [0, 2]),
        ([0, -1, 0], [1, 1, 0], [1, 0]),
        ([0, -1, 0], [-1, 1, 0], [0, 0]),
        ([-1, 0, 0], [1, 1, 0], [0, 1]),
        ([-1, -1, 0], [1, 1, 0], [0, 0]),
        ([-1, 2, 0], [1, 3, 0], [0, 3]),
    ]
    params, directions, expected = (np.array(part, dtype) for part in zip(*cases, strict=True))
    with jax.enable_x64(dtype == np.float64):
        close(slopes(projection, params, directions), expected, np.finfo(dtype).eps ** 0.5)


def pressed(gaps):
    """The forces of three contacts, which the objective has no say in."""
    return jd.MPCC(
        lambda f: jnp.sum((f - jnp.array([1.0, -1.0, 2.0])) ** 2),
        jnp.ones(3),
        pairs=lambda f: (COMPLIANCE @ f + gaps, f),
    )


def forces(gaps):
    for closed in map(np.array, itertools.product([False, True], repeat=3)):
        f = np.zeros(3)
        f[closed] = np.linalg.solve(COMPLIANCE[closed][:, closed], -gaps[closed])
        if min(f.min(), (COMPLIANCE @ f + gaps).min()) >= -1e-14:
            return f
    raise AssertionError


def test_contacts_that_are_about_to_open_or_close_agree_with_differences():
    grazing = [[0, 0, 0], [-2, -1, 0], [0, 1, 0], [-1, -2, -1]]
    params = np.repeat(np.array(grazing, float), 8, axis=0)
    directions = np.random.default_rng(0).normal(size=params.shape)
    directions[1::2] = -directions[::2]
    pairs = zip(params, directions, strict=True)
    expected = [(forces(p + 1e-3 * d) - forces(p)) / 1e-3 for p, d in pairs]
    close(slopes(pressed, params, directions), np.array(expected), 1e-7)


def test_a_median_follows_the_right_one_of_two_tied_points():
    def median(data):
        def ball(x):
            return jnp.abs(x - 4) - 50

        return jd.NLP(lambda x: jnp.abs(x - data).sum(), 0.3, ineq=ball, nonsmooth=True)

    directions = np.random.default_rng(0).normal(size=(6, 5))
    params = np.tile([0.0, 4.0, 4.0, 7.0, 9.0], (6, 1))
    close(slopes(median, params, directions), directions[:, 1:3].max(axis=1), 1e-7)


def test_a_kink_in_an_equality_is_crossed_both_ways():
    def folded(p):
        def rows(x):
            return jnp.array([x[0] - p, x[1] - jnp.abs(x[0]) - 3 * jax.nn.relu(x[0])])

        return jd.NLP(lambda x: (x[2] - x[1]) ** 2, jnp.ones(3), eq=rows, nonsmooth=True)

    found = slopes(folded, np.array([0.0, 0.0, -1.0]), np.array([1.0, -1.0, 1.0]))
    close(found, np.array([[1, 4, 4], [-1, 1, 1], [1, -1, -1]]), 1e-7)
