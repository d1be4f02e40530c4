"""The peers for a nonlinear program that is written in JAX, behind one signature."""

PEERS = ("ipopt", "uno-ipopt", "uno-filtersqp")

# IPOPT's default, which is more than Uno's and ours.
MOST_ITERATIONS = 3000


def run(peer, callbacks, tol, time_limit, hessian="auto"):
    """The `Timed` answer of one of `PEERS`. The time limit includes its callbacks."""
    callbacks.compile(hessian != "approximate")
    if peer == "ipopt":
        from benchmarks.peers import ipopt

        # By default IPOPT relaxes every inequality by 1e-8, and could get no closer than that.
        options = {"bound_relax_factor": 0.0, "max_cpu_time": float(time_limit)}
        return ipopt.run(callbacks, hessian, tol=tol, max_iter=MOST_ITERATIONS, **options)
    from benchmarks.peers import uno

    options = {"max_iterations": MOST_ITERATIONS, "time_limit": float(time_limit)}
    if hessian == "approximate":
        options["hessian_model"] = "LBFGS"
    return uno.run(callbacks, peer.removeprefix("uno-"), tol, **options)
