"""Large problems with dense Hessians, on one core and each solver in a process of its own.

coupled: 100,000 unknowns and three rows at default options, beside IPOPT's limited-memory mode.
portfolio: 2,000 assets with a dense covariance, beside PIQP's dense solver and IPOPT.
"""

from benchmarks.harness.options import TOL, make_parser, positive_int
from benchmarks.harness.runtime import in_fresh_process, peak_memory, pin_to_one_core
from benchmarks.harness.table import print_table
from benchmarks.harness.timing import best_of

FACTORS = 8


def wave(n):
    import numpy as np

    return np.cos(np.arange(n))


def coupled(n, shift=0.0):
    """A smooth convex objective in which every unknown meets every other, through a few factors."""
    import jax.numpy as jnp
    import numpy as np

    from benchmarks.problems.problem import Problem

    rng = np.random.default_rng(0)
    loadings, weights = rng.normal(size=(FACTORS, n)) / np.sqrt(n), rng.uniform(1, 3, n)

    def objective(x, target, loadings, weights):
        own = weights * (x - target) ** 2 / 2 + jnp.logaddexp(x, -x)
        return jnp.sum(own) + jnp.sum((loadings @ x) ** 2) + jnp.mean(x**2) ** 2 * n / 10

    def eq(x, target, loadings, weights):
        return jnp.stack([jnp.mean(x) - 0.2, jnp.mean(weights * x) - 0.5])

    def ineq(x, *_):
        return jnp.mean(x**2) - 0.2

    args = rng.normal(size=n) + shift * wave(n), loadings, weights
    return Problem(objective, np.ones(n), eq, ineq, args=args)


def portfolio(n):
    """The data of a long-only mean-variance QP, whose covariance comes from 2n returns."""
    import numpy as np

    rng = np.random.default_rng(0)
    market = rng.normal(size=(2 * n, FACTORS)) @ rng.normal(size=(FACTORS, n)) / 3
    returns = 0.2 * (market + rng.normal(size=(2 * n, n)) * rng.uniform(0.5, 1.5, n))
    return np.cov(returns.T), -0.002 * rng.normal(1, 1, n)


def portfolio_problem(n):
    import numpy as np

    from benchmarks.problems.problem import Problem

    return Problem(
        lambda x, P, q: x @ P @ x / 2 + q @ x,
        np.full(n, 1 / n),
        eq=lambda x, *_: x.sum() - 1,
        lb=0.0,
        args=portfolio(n),
    )


def as_nlp(problem):
    import jax

    import jaxopt_degen as jd

    problem = jax.device_put(problem)
    return lambda: jd.solve(problem.nlp())


def as_qp(problem):
    import jax
    import numpy as np

    import jaxopt_degen as jd

    qp = jax.device_put(jd.QP(*problem.args, A=np.ones((1, problem.x0.size)), b=[1.0], lb=0.0))
    return lambda: jd.solve(qp)


def with_gradient(problem):
    """The solve, and the gradient of one component of `x` in the first of the arguments."""
    import dataclasses

    import jax

    import jaxopt_degen as jd

    @jax.jit
    @jax.value_and_grad
    def loss(first, problem):
        moved = dataclasses.replace(problem, args=(first, *problem.args[1:]))
        return jd.solve(moved.nlp()).x @ wave(first.size)

    problem = jax.device_put(problem)
    return lambda: loss(problem.args[0], problem)


def with_piqp(problem):
    import numpy as np

    from benchmarks.judge import Multipliers
    from benchmarks.peers.answer import Answer
    from benchmarks.peers.quadratic import piqp_solver

    (P, q), n = problem.args, problem.x0.size
    P, A = np.asfortranarray(P), np.ones((1, n), order="F")

    def solve():
        solver = piqp_solver(TOL, dense=True)
        solver.setup(P, q, A, np.ones(1), None, None, None, np.zeros(n), None)
        solver.solve()
        end = solver.result
        multipliers = Multipliers(end.y.copy(), np.zeros(0), end.z_bl.copy(), np.zeros(n))
        return Answer(end.x.copy(), multipliers, True, end.info.iter)

    return solve


def with_ipopt(problem):
    from benchmarks.peers import ipopt

    return lambda: ipopt.solve(problem, tol=TOL, hessian_constant="yes", jac_c_constant="yes")


def with_limited_memory(problem):
    from benchmarks.peers import ipopt

    return lambda: ipopt.solve(problem, hessian="approximate", tol=TOL)


CASES = {
    "coupled": (coupled, 100_000, (as_nlp, with_gradient, with_limited_memory)),
    "portfolio": (portfolio_problem, 2000, (as_qp, as_nlp, with_piqp, with_ipopt)),
}

LABELS = {
    as_nlp: "`jd.NLP`",
    as_qp: "`jd.QP`",
    with_gradient: "`jd.NLP`, with a gradient",
    with_piqp: "PIQP, dense",
    with_ipopt: "IPOPT",
    with_limited_memory: "IPOPT, limited memory",
}


def measure(make_problem, n, contender, repeats):
    """A row of the table. A gradient's error is relative, against a central difference."""
    from benchmarks.judge import nlp_error

    problem = make_problem(n)
    timing = best_of(contender(problem), repeats)
    peak, answer = peak_memory() / 1e9, timing.result
    if contender is with_gradient:
        step = 1e-3
        ends = [as_nlp(make_problem(n, side * step))().x @ wave(n) for side in (1, -1)]
        error, iterations = abs(answer[1] @ wave(n) * 2 * step / (ends[0] - ends[1]) - 1), None
    else:
        error, iterations = nlp_error(problem, answer.x, answer.multipliers), int(answer.iterations)
    return [LABELS[contender], timing.best, timing.first, iterations, f"{error:.0e}", peak]


def main():
    parser = make_parser(__doc__, solvers=None)
    parser.add_argument("case", choices=CASES)
    parser.add_argument("--unknowns", type=positive_int)
    parser.add_argument("--repeats", type=positive_int, default=1, help="the best time counts")
    options = parser.parse_args()
    pin_to_one_core()
    make_problem, n, contenders = CASES[options.case]
    rows = [
        in_fresh_process(measure, make_problem, options.unknowns or n, contender, options.repeats)
        for contender in contenders
    ]
    print_table(["Solver", "Seconds", "First call, s", "Iterations", "Error", "Peak GB"], rows)


if __name__ == "__main__":
    main()
