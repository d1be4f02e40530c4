"""Control of the heat equation with more active state bounds than controls, beside IPOPT."""

from benchmarks.harness.options import make_parser, make_solver, positive_int
from benchmarks.harness.runtime import configure_jax
from benchmarks.harness.table import print_table

# Success promises 100 times the tolerance, and this asks for an error of 1e-10.
TOL = 1e-12

# A temperature this near the cap counts as active.
ACTIVE = 1e-8


def main():
    parser = make_parser(__doc__)
    parser.add_argument("--steps", type=positive_int, default=100, help="each has one control")
    options = parser.parse_args()
    configure_jax()
    import jaxopt_degen as jd
    from benchmarks.judge import nlp_error
    from benchmarks.peers import ipopt
    from benchmarks.problems.control import heat, rod_profile

    problem = heat(rod_profile(), options.steps)
    answers = {
        "jd.solve": jd.solve(problem.nlp(), make_solver(options.solver), tol=TOL),
        "ipopt": ipopt.solve(problem, sparse=True, tol=TOL, bound_relax_factor=0.0),
    }
    rows = [
        [
            name,
            str(bool(answer.success)),
            f"{float(nlp_error(problem, answer.x, answer.multipliers)):.0e}",
            int(answer.iterations),
            int((problem.ub - answer.x < ACTIVE).sum()),
            f"{problem.objective(answer.x, None):.12f}",
        ]
        for name, answer in answers.items()
    ]
    heads = ["Success", "Error", "Iterations", "Active bounds", "Objective"]
    print_table([f"{options.steps} controls", *heads], rows)


if __name__ == "__main__":
    main()
