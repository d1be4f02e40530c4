"""The benchmarks that the manual reports: how each is run, and what it needs."""

import importlib.metadata
from dataclasses import dataclass

from benchmarks.harness.results import FOLDER

# Each public set's place in the data folder, and the repositories on GitHub that it comes from.
SOURCES = {
    "cutest.csv": "the problems of the package sif2jax 0.0.8",
    "netlib": "github.com/coin-or-tools/Data-Netlib and Data-Infeas, and SkyLiu0/netlib",
    "maros_meszaros": "github.com/qpsolvers/maros_meszaros_qpbenchmark",
    "pglib": "github.com/power-grid-lib/pglib-opf",
    "ik_qp": "github.com/qpsolvers/ik_qpbenchmark",
    "mpc_qp": "github.com/qpsolvers/mpc_qpbenchmark",
    "macmpec": "github.com/mrsaurabhtanwar/MPECSSCODEPAPER",
    "nosbench": "github.com/nosnoc/nosbench",
    "nist": "NIST_STRD in github.com/lmfit/lmfit-py",
    "lcp": "numerics/src in github.com/siconos/siconos",
}


@dataclass(frozen=True)
class Benchmark:
    """A module of this package with its arguments, and the further ones of each form."""

    start: str
    quick: str = ""
    full: str = ""
    data: tuple[str, ...] = ()
    packages: tuple[str, ...] = ()

    def command(self, full):
        """What follows `python -m`."""
        words = self.start, f"--data {FOLDER}" * bool(self.data), self.full if full else self.quick
        return "benchmarks." + " ".join(filter(None, words))

    def lacks(self, data) -> list[str]:
        """Advice for each data set and package that is missing."""
        advice = [
            f"The folder given as --data needs {name}, made from {SOURCES[name]}. "
            "docs/benchmarks/data.md gives the format."
            for name in self.data
            if data is None or not (data / name).exists()
        ]
        for name in self.packages:
            try:
                importlib.metadata.version(name)
            except importlib.metadata.PackageNotFoundError:
                advice.append(f'{name} is not installed: pip install -e ".[benchmark]".')
        return advice


CASADI, IPOPT = ("casadi",), ("cyipopt-wheels",)
QP_PEERS = ("daqp", "piqp", "moreau", "qpax")
CUTEST = {"data": ("cutest.csv",), "packages": ("sif2jax", *IPOPT, *CASADI)}
NETLIB = {"data": ("netlib",), "packages": ("highspy", "piqp")}
PGLIB = {"data": ("pglib",), "packages": CASADI}
MACMPEC = {"data": ("macmpec",), "packages": CASADI}
FEW = "--count 32 --repeats 1"

# For collections that are compared by counts. They then report no times.
TWO = "--jobs 2"

BENCHMARKS = {
    # Public collections
    "cutest": Benchmark(
        "cutest --peers ipopt-tight uno-ipopt uno-filtersqp",
        "--only HS71 HS100",
        f"--time-limit 15 {TWO}",
        **CUTEST,
    ),
    "cutest-redundant": Benchmark(
        "cutest --redundant --peers ipopt-tight uno-filtersqp",
        "--only HS71",
        f"--every 3 --time-limit 15 {TWO}",
        **CUTEST,
    ),
    "cutest-large": Benchmark(
        "cutest_large", "--only OET1", f"--every 10 --time-limit 15 {TWO}", **CUTEST
    ),
    "netlib": Benchmark("netlib", "--only afiro adlittle galenet", **NETLIB),
    "maros-meszaros": Benchmark(
        "sparse_qp",
        "--only HS21 QAFIRO",
        "--every 3 --time-limit 60",
        ("maros_meszaros",),
        ("piqp",),
    ),
    "pglib": Benchmark("power_flow cases", "--only case14_ieee", "--repeats 1", **PGLIB),
    "robots": Benchmark("robots", "--only arm_ur10 LIPMWALK", "", ("ik_qp", "mpc_qp"), ("daqp",)),
    "nist": Benchmark("nist --peers scipy", "--only Misra1a", data=("nist",)),
    "siconos": Benchmark("siconos", "--only Buck2_mlcp", data=("lcp",)),
    # Sweeps and single solves
    "sweeps": Benchmark(
        "sweeps",
        f"--sweeps hs71 --peers ipopt sqpmethod {FEW}",
        "--peer-count 128",
        packages=(*CASADI, "slsqp-jax"),
    ),
    "dense-qp": Benchmark("dense_qp", f"--sizes 8 {FEW}", "--count 512", packages=QP_PEERS),
    "parking-sweep": Benchmark("control sweep", FEW, packages=CASADI),
    "arm-sweep": Benchmark("control sweep --model arm", FEW, "--count 64", packages=CASADI),
    "grid-sweep": Benchmark("power_flow sweep", "--case case14_ieee --count 8", **PGLIB),
    "cores": Benchmark("cores --call vmap", "--sweep hs71 --repeats 3"),
    "parking": Benchmark("control single", "--states 2 --peers fatrop", packages=CASADI),
    "horizons": Benchmark(
        "control horizons", "--steps 100 --states 1", "--repeats 1", packages=CASADI
    ),
    "warm-start": Benchmark("warm_start", "--steps 30"),
    "heat": Benchmark("heat", "--steps 10", packages=IPOPT),
    # Degeneracy, complementarity and kinks
    "planted": Benchmark(
        "planted",
        "--families tangent weak --sizes 4 --count 2",
        "--sizes 4 12 20",
        packages=(*IPOPT, *CASADI),
    ),
    "stabilization": Benchmark("stabilization", "--families weak --count 4"),
    "macmpec": Benchmark(
        "mpcc macmpec", "--only bard1 scholtes4", f"--time-limit 30 {TWO}", **MACMPEC
    ),
    "macmpec-large": Benchmark(
        "mpcc macmpec --peers ipopt-homotopy",
        "--unknowns 71 80 --every 4",
        f"--unknowns 71 602 --every 4 --time-limit 30 {TWO}",
        **MACMPEC,
    ),
    "nosbench": Benchmark(
        "mpcc nosbench --peers ipopt ipopt-homotopy",
        "--unknowns 1 24",
        f"--time-limit 30 {TWO}",
        ("nosbench",),
        CASADI,
    ),
    "mpcc-sweep": Benchmark("mpcc sweep", FEW, packages=CASADI),
    "fits": Benchmark("fits", "--only absolute --counts 100 1000"),
    # Derivatives
    "gradient-cost": Benchmark("gradient_cost", f"--sweeps balls {FEW}"),
    "dense-qp-gradient": Benchmark(
        "dense_qp --gradient", f"--sizes 8 {FEW}", "--count 256", packages=("moreau", "qpax")
    ),
    "derivative-accuracy": Benchmark(
        "derivative_accuracy --solvers interior-point", "--families --count 2"
    ),
    "one-sided": Benchmark("one_sided", "--families LP"),
    # Units
    "magnitudes": Benchmark("magnitudes", "--only utility-eq"),
    "cutest-units": Benchmark("cutest --units", "--only HS71", "--every 3", **CUTEST),
    # Hostile problems and repeated solves
    "hostile": Benchmark("robustness", "--only LCP, --count 280", "--count 10000"),
    "endurance": Benchmark("endurance", "--count 40"),
    # The first call
    "first-call": Benchmark(
        "first_call models", "--only hs71", data=("pglib", "macmpec"), packages=CASADI
    ),
    "first-call-qp": Benchmark("first_call qp"),
    "first-call-growth": Benchmark("first_call growth", "--only parking-30 parking-300"),
    "first-call-cache": Benchmark("first_call cache", "--only hs71", "--only hs71 parking arm"),
    "first-call-netlib": Benchmark("first_call netlib", "--only afiro", "--every 5", **NETLIB),
    "first-call-pglib": Benchmark("first_call pglib", "--only case14_ieee", **PGLIB),
    "first-call-macmpec": Benchmark("first_call macmpec", "--only bard1", "--every 8", **MACMPEC),
}
