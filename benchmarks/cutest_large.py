"""The constrained CUTEst problems of size 1,001 to 20,000 at default settings, beside IPOPT.

The judge, the clock and the peers' settings are those of `benchmarks.cutest`. IPOPT gets the sparse
derivatives that we get, compiled, and the time in them is not charged to it.
"""

from benchmarks.cutest import compare, parser_for
from benchmarks.problems.cutest import read_index

SIZES = range(1001, 20001)


def large_set(data):
    return [entry for entry in read_index(data) if entry.n + entry.m_eq + entry.m_ineq in SIZES]


def main():
    parser = parser_for(__doc__, ("ipopt",), time_limit=60)
    compare(parser, parser.parse_args(), large_set)


if __name__ == "__main__":
    main()
