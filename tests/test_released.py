"""What was written against a release, or stored by it, still works. See the folder `released`."""

import functools
import pickle
from pathlib import Path

import numpy as np
import pytest

import jaxopt_degen as jd
from tests.support import close
from tests.test_docs import PUBLIC, form

RELEASED = Path(__file__).parent / "released"
LINES = [line for path in RELEASED.glob("api-*.txt") for line in path.read_text().splitlines()]


@pytest.mark.parametrize("line", LINES, ids=lambda line: line.split("(")[0].split(":")[0])
def test_a_released_name_keeps_its_parameters_defaults_and_members(line):
    name = line.split("(")[0].split(":")[0]
    then, now = (text.strip("(): ").split(", ") for text in (line[len(name) :], form(PUBLIC[name])))
    positional = then.index("*") if "*" in then else len(then)
    if "(" in line:
        assert now[:positional] == then[:positional]
        assert all("=" in added or added == "*" for added in set(now) - set(then))
    assert set(then) <= set(now)


def test_the_codes_of_statuses_and_steps_are_those_of_the_first_release():
    members = dict(line.split(": ") for line in LINES if ": " in line)
    for kind in (jd.Status, jd.StepKind):
        names = members[f"jd.{kind.__name__}"].split(", ")
        assert [kind[name] for name in names] == list(range(len(names)))


@functools.cache
def stored():
    return pickle.loads((RELEASED / "solutions-fc1e442.pickle").read_bytes())


def test_a_pickled_solution_opens_whole_and_serves_as_a_warm_start():
    def objective(x):
        return (x["a"] - 1) ** 2 + ((x["b"] - 2) ** 2).sum()

    old = stored()["nlp"]
    assert isinstance(old, jd.Solution) and old.success and old.message.startswith("SOLVED")
    close([old.x["a"], *old.x["b"], old.value], [0.5, 1, 1, 2.25])
    close([old.multipliers.eq, old.multipliers.upper["a"]], [2, 1])
    assert old.history.residual[old.iterations] == old.residual
    assert old.history.kind[1] == jd.StepKind.BARRIER
    start, ub = {"a": 0.0, "b": np.zeros(2)}, {"a": 0.5, "b": None}
    problem = jd.NLP(objective, start, eq=lambda x: x["b"].sum() - 2, ub=ub)
    again = jd.solve(problem, warm_start=old)
    assert again.success and again.iterations <= 1


def test_a_pickled_certificate_and_a_pickled_batch_open():
    proof = stored()["infeasible"]
    assert proof.status == jd.Status.INFEASIBLE
    close([proof.certificate.multipliers.ineq, proof.certificate.multipliers.lower], [[1], [1]])
    batch = stored()["sweep"]
    assert batch.summary().counts[jd.Status.SOLVED] == 2
    close(batch.x, [[1], [2]], 1e-4)
