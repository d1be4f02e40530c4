"""Fits through simulators that lack a mode of differentiation, each with its gradient in the data.

Each recovers planted parameters, on one core and in a process of its own.
"""

from benchmarks.harness.options import make_parser
from benchmarks.harness.runtime import in_fresh_process, pin_to_one_core
from benchmarks.harness.table import print_table
from benchmarks.harness.timing import best_of

PUCK = """
<mujoco>
  <option timestep="0.01" iterations="20" tolerance="1e-12"/>
  <worldbody>
    <geom type="plane" size="9 9 1"/>
    <body pos="0 0 0.099">
      <joint type="slide" axis="1 0 0"/><joint type="slide" axis="0 0 1"/>
      <geom type="sphere" size="0.1"/>
    </body>
  </worldbody>
</mujoco>
"""


def predators(state, rates):
    prey, hunters = state
    return rates[0] * prey - prey * hunters, prey * hunters - rates[1] * hunters


def with_odeint():
    import jax.numpy as jnp
    from jax.experimental.ode import odeint

    def simulate(rates):
        field, times = lambda state, _, rates: predators(state, rates), jnp.linspace(0, 3, 10)
        return jnp.stack(odeint(field, (2.0, 1.0), times, rates, rtol=1e-11, atol=1e-11))

    return simulate


def with_diffrax():
    import diffrax
    import jax.numpy as jnp

    term = diffrax.ODETerm(lambda _, state, rates: predators(state, rates))
    options = {"saveat": diffrax.SaveAt(ts=jnp.linspace(0, 3, 10)), "throw": False}
    return lambda rates: jnp.stack(
        diffrax.diffeqsolve(term, diffrax.Tsit5(), 0, 3, 0.05, (2.0, 1.0), rates, **options).ys
    )


def with_mjx():
    """The path of a puck that slides with friction, from its speeds along and into the floor."""
    import jax.numpy as jnp
    import mujoco
    from jax import lax
    from mujoco import mjx

    model = mjx.put_model(mujoco.MjModel.from_xml_string(PUCK))
    rest = mjx.make_data(model)

    def step(state, _):
        data = mjx.step(model, rest.replace(qpos=state[0], qvel=state[1]))
        return (data.qpos, data.qvel), data.qpos

    return lambda speeds: lax.scan(step, (rest.qpos, speeds * jnp.array([1, -0.1])), length=10)[1]


SIMULATORS = {"odeint": with_odeint, "diffrax": with_diffrax, "mjx": with_mjx}


def measure(name):
    """A row of the table. Along the data of other parameters, the fit moves as those do."""
    import jax
    import jax.numpy as jnp

    import jaxopt_degen as jd

    simulate, planted = SIMULATORS[name](), jnp.array([1.2, 0.8])

    def problem(data):
        return jd.NLP(lambda x: jnp.sum((simulate(x) - data) ** 2), jnp.ones(2), lb=0.1)

    def first(data):
        solution = jd.solve(problem(data))
        return solution.x[0], solution

    step = 1e-5
    data, below, above = map(jax.jit(simulate), planted + step * jnp.array([[0], [-1], [1]]))
    gradient = jax.jit(jax.grad(first, has_aux=True))
    timing = best_of(lambda: gradient(data), 3)
    slopes, solution = timing.result
    errors = jnp.abs(solution.x - planted).max(), jnp.sum(slopes * (above - below)) / 2 / step - 1
    return [
        name,
        jd.backend(problem(data)).hessian,
        jd.Status(int(solution.status)).name,
        int(solution.iterations),
        *(f"{abs(error):.0e}" for error in errors),
        1e3 * timing.best,
        timing.first,
    ]


def main():
    parser = make_parser(__doc__, solvers=None)
    parser.add_argument("--only", nargs="+", choices=SIMULATORS, default=SIMULATORS)
    options = parser.parse_args()
    pin_to_one_core()
    heads = ["Hessian", "Status", "Iterations", "Error in x", "In its slope", "ms", "First call, s"]
    print_table(["Simulator", *heads], [in_fresh_process(measure, name) for name in options.only])


if __name__ == "__main__":
    main()
