"""A PGLib case with every load drawn within 10%, on one core: a sweep beside IPOPT."""

from pathlib import Path

from benchmarks.control import compare
from benchmarks.harness.options import TOL, add_sweep_options, make_parser, make_solver
from benchmarks.harness.runtime import configure_jax, pin_to_one_core


def main():
    parser = make_parser(__doc__)
    parser.add_argument("--data", type=Path, required=True, help="the folder holding pglib/")
    parser.add_argument("--case", default="case118_ieee")
    add_sweep_options(parser)
    options = parser.parse_args()
    pin_to_one_core()
    configure_jax()

    import jaxopt_degen as jd
    from benchmarks.peers.power_flow import prepare
    from benchmarks.problems.power_flow import load

    try:
        grid = load(options.data, options.case)
    except OSError as error:
        parser.error(str(error))
    family, solver = grid.sweep(), make_solver(options.solver)
    loads = family.params(options.count, options.seed)
    contenders = {
        "jd.sweep": (lambda: jd.sweep(family.make_problem, loads, solver, tol=TOL), lambda s: s),
        "ipopt": prepare(grid, loads, TOL),
    }
    compare(options.case, family, loads, contenders, options.repeats)


if __name__ == "__main__":
    main()
