"""A report's verdicts in plain words, each with what to do about it."""

from collections.abc import Iterator

from jaxopt_degen.diagnostics.report import Report, listed

INACCURATE = (
    "x meets the tolerance, but has few correct digits, and so has its derivative. Tighten tol, or "
    "solve in float64."
)


def on_kinks(report: Report) -> Iterator[str]:
    if report.kinks:
        which = "a kink" if report.kinks == 1 else f"{report.kinks:,} kinks"
        yield (
            f"x is on {which} of the functions. The verdicts count the pieces that meet there as "
            "active rows, which have no names."
        )


def on_rows(report: Report, least_singular_value: float) -> Iterator[str]:
    """What the gradients of the active rows mean for the multipliers."""
    if report.multipliers_diverge:
        yield (
            "The multipliers diverge: the solution has none, because its active rows form a cusp "
            "or their gradients vanish. x is far less accurate than the residual suggests. Rewrite "
            "the dependent rows, or relax one of them a little."
        )
        return
    if report.licq is False:
        yield (
            "The active rows are dependent, so only combinations of their multipliers have a "
            "meaning. These solvers do not mind; for others, remove the redundant rows."
        )
    if report.mfcq is False:
        yield (
            "MFCQ fails, so the multipliers are unbounded and a small change of the rows can leave "
            "nothing feasible. The usual causes are a repeated equality, an equality typed as two "
            "inequalities, a complementarity constraint and a row whose gradient is 0."
        )
    if report.nearly_dependent:
        yield (
            "Some active rows are nearly dependent: scaled to length 1, their least singular value "
            f"is {least_singular_value:.1e}. Their multipliers and the derivative of x are not "
            "reliable. Drop a row if they are meant to be the same; if not, replace one by their "
            "difference, or rescale the unknowns."
        )


def on_curvature(report: Report, descends: bool, moving: tuple[str, ...]) -> Iterator[str]:
    """What the second-order conditions mean for x. `moving` names where other solutions differ."""
    if descends:
        yield (
            "x is stationary but not a minimum: the objective curves downwards along a feasible "
            "direction. Solve again from a slightly different start."
        )
    if report.unique is False:
        yield (
            f"x is not unique: other solutions next to it differ in {listed(moving)}. It has no "
            "derivative, though an optimal value may. To single one out, add a small quadratic "
            "term to an objective, or a small multiple of x to an operator."
        )
    elif report.second_order_sufficient is False and not descends and not report.differentiable:
        yield (
            "The curvature is not positive along some direction that the active rows allow. x may "
            "be inaccurate along it, and move faster than any derivative. A small quadratic term "
            "cures that."
        )


def on_pairs(kind: str, released: tuple[str, ...] | None, complete: bool) -> Iterator[str]:
    """What the kind of stationarity means. `released` is None unless some branch has descent."""
    if released is not None:
        how = f"{listed(released)} can leave 0" if released else "x can leave a kink"
        yield (
            f"x is not a minimum: on the branch where {how}, the objective has a direction of "
            "descent. Solve again from a start on that branch."
        )
    elif kind != "strong" and complete:
        yield (
            "No branch has a direction of descent (x is B-stationary), though no one multiplier "
            "shows that for all of them."
        )


def on_derivative(report: Report, weak: bool, kinks: bool) -> Iterator[str]:
    """Whether `jax.grad` can be trusted, and what to use if not."""
    if weak:
        yield (
            "x has a kink: a weakly active row touches without a multiplier, so it holds x on one "
            "side and lets go on the other. jax.grad will disagree with finite differences on at "
            "least one side. Use jd.directional_derivative."
        )
    data = listed(report.separating_data)
    if kinks:
        yield (
            f"A change of {data} can pull dependent rows apart. If it moves them by different "
            "amounts, x has a kink, and jax.grad gives neither side of it: use "
            "jd.directional_derivative. If x only slides along them, jax.grad is exact."
        )
    elif data:
        yield (
            f"The dependent rows act as equalities, and a change of {data} must keep them "
            "dependent. Any other leaves no solution nearby on at least one side, and has no "
            "derivative."
        )
    if report.differentiable and report.licq:
        yield "Nothing is degenerate: the multipliers are unique, and jax.grad is exact."
    elif report.differentiable:
        yield "jax.grad is exact for changes that keep the dependent rows dependent."


def on_pair_conflict(pair: tuple[str, ...], others: tuple[str, ...]) -> str:
    given = f", given {listed(others)}" if others else ""
    if not pair:
        return f"No piece of one of the kinks is feasible near this point{given}."
    return f"Neither {pair[0]} nor {pair[1]} can be 0 near this point{given}. Correct or relax one."


def on_conflict(conflict: tuple[str, ...], is_local: bool) -> str:
    where = " near this point" if is_local else ""
    if len(conflict) == 1:
        return f"{conflict[0]} cannot hold{where}. Correct it or relax it."
    return f"{listed(conflict)} cannot hold together{where}. Correct or relax one of them."
