"""What `diagnose` returns."""

import dataclasses
import html
import textwrap

from jaxopt_degen.status import Status

# Lists of names are cut short after this many, and the fields hold the rest.
_MOST_SHOWN = 6

_WIDTH = 100

_VERDICTS = {
    "licq": "Independent active rows (LICQ)",
    "mfcq": "Bounded multipliers (MFCQ)",
    "strict_complementarity": "Strict complementarity",
    "second_order_sufficient": "Second-order sufficiency",
    "unique": "x is locally unique",
    "differentiable": "Ordinary derivative",
}

_ANSWERS = {True: "yes", False: "no", None: "not decided"}


@dataclasses.dataclass(frozen=True, repr=False)
class Report:
    """What is degenerate about a solution. Print it, or show it in a notebook.

    A verdict is True, False, or None if it was not decided, and then `skipped` says why. Rows have
    the names that reach them in the user's pytrees, such as `ineq["obstacle"][7]` or `lb[0]`.

    Attributes:
        status: The `Status` of the solution.
        licq: Whether the gradients of the active rows are independent.
        mfcq: Whether the Mangasarian-Fromovitz qualification holds, so that the multipliers exist
            and are bounded.
        strict_complementarity: Whether some multiplier is positive on every active inequality.
        second_order_sufficient: Whether some multiplier makes the curvature of the Lagrangian
            positive on the critical cone.
        unique: Whether no other solution lies next to `x`.
        differentiable: Whether `x` has an ordinary derivative, and `jax.grad` can be relied on.
        multipliers_diverge: Whether the solution has no multipliers, so that the solver's grow.
        active: The equalities, and the inequalities and bounds that hold with equality.
        weakly_active: The active inequalities on which no multiplier is positive.
        rank: The rank of the gradients of the active rows.
        dependent: The groups of active rows that depend on one another.
        nearly_dependent: The groups that are too close to dependent for a reliable derivative.
        multiplier_ranges: The least and the greatest value of each multiplier that is not unique.
        separating_data: The problem's data that can pull dependent rows apart. The ordinary
            derivative does not hold for a change of them that does.
        conflict: For an infeasible problem, rows that cannot hold together.
        findings: What all this means and what to do about it, in words.
        skipped: What was not examined, and why.
        biactive: The pairs that are 0 on both sides, each as the names of its `u` and its `v`.
        stationarity: The strongest kind that some multiplier shows: "strong", "M", "C" or "weak".
            It is None without pairs, and if the solve failed.
        kinks: How many kinks `x` is on, if `nonsmooth=True` lifted any and the solve succeeded.

    Example:
        >>> twice = jd.QP(jnp.eye(2), [-1.0, -2.0], A=[[1.0, 1.0], [2.0, 2.0]], b=[2.0, 4.0])
        >>> report = jd.diagnose(twice, jd.solve(twice))
        >>> report.active, report.licq, report.unique
        (('eq[0]', 'eq[1]'), False, True)
    """

    status: Status
    licq: bool | None = None
    mfcq: bool | None = None
    strict_complementarity: bool | None = None
    second_order_sufficient: bool | None = None
    unique: bool | None = None
    differentiable: bool | None = None
    multipliers_diverge: bool | None = None
    active: tuple[str, ...] = ()
    weakly_active: tuple[str, ...] = ()
    rank: int | None = None
    dependent: tuple[tuple[str, ...], ...] = ()
    nearly_dependent: tuple[tuple[str, ...], ...] = ()
    multiplier_ranges: dict[str, tuple[float, float]] = dataclasses.field(default_factory=dict)
    separating_data: tuple[str, ...] = ()
    conflict: tuple[str, ...] = ()
    findings: tuple[str, ...] = ()
    skipped: tuple[str, ...] = ()
    biactive: tuple[tuple[str, str], ...] = ()
    stationarity: str | None = None
    kinks: int | None = None

    def __repr__(self) -> str:
        table = self._table()
        width = max(len(label) for label, _ in table) + 2
        lines = [_wrapped(text, label.ljust(width)) for label, text in table]
        return "\n".join([*lines, "", *(_wrapped(note, "- ") for note in self._notes())])

    def _repr_html_(self) -> str:
        left = 'style="text-align: left"'
        rows = "".join(
            f"<tr><th {left}>{label}</th><td {left}>{html.escape(text)}</td></tr>"
            for label, text in self._table()
        )
        notes = "".join(f"<li>{html.escape(note)}</li>" for note in self._notes())
        # Without these classes, a notebook would typeset what stands between two dollar signs.
        plain = 'class="tex2jax_ignore mathjax_ignore"'
        return f"<div {plain}><table>{rows}</table><ul>{notes}</ul></div>"

    def _table(self) -> list[tuple[str, str]]:
        verdicts = {label: getattr(self, field) for field, label in _VERDICTS.items()}
        ranges = [f"{n} in [{a:.6g}, {b:.6g}]" for n, (a, b) in self.multiplier_ranges.items()]
        rank = "" if self.rank is None else f", of rank {self.rank:,}"
        solved = self.status == Status.SOLVED
        table = {
            "Status": self.status.name,
            "In conflict": listed(self.conflict),
            "Active rows": f"{len(self.active):,}{rank}" if self.active or solved else "",
            **{label: _ANSWERS[v] for label, v in verdicts.items() if solved or v is not None},
            "Stationarity": self.stationarity or "",
            "Biactive pairs": _grouped(self.biactive),
            "Kinks at x": "" if self.kinks is None else f"{self.kinks:,}",
            "Weakly active": listed(self.weakly_active),
            "Dependent": _grouped(self.dependent),
            "Nearly dependent": _grouped(self.nearly_dependent),
            "Multipliers": listed(ranges),
        }
        return [(label, text) for label, text in table.items() if text]

    def _notes(self) -> list[str]:
        return [*self.findings, *(f"Skipped: {reason}" for reason in self.skipped)]


def listed(names: tuple[str, ...] | list[str], most: int = _MOST_SHOWN) -> str:
    """The first few names, and how many more there are."""
    rest = f" and {len(names) - most:,} more" if len(names) > most else ""
    return ", ".join(names[:most]) + rest


def _grouped(groups: tuple[tuple[str, ...], ...]) -> str:
    return listed([f"{{{listed(group)}}}" for group in groups], _MOST_SHOWN // 2)


def _wrapped(text: str, lead: str) -> str:
    return textwrap.fill(
        text,
        _WIDTH,
        initial_indent=lead,
        subsequent_indent=" " * len(lead),
        break_long_words=False,
        break_on_hyphens=False,
    )
