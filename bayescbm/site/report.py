"""A site's report: four answers, the figures behind each, and a page for each component."""

import math
from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from bayescbm import plots
from bayescbm.caveats import FAILED_CHECKS, Caveat, gathered
from bayescbm.decide.units import pooled_by
from bayescbm.report.sections import Section
from bayescbm.report.tables import estimates, figures, readable, shares
from bayescbm.site.advice import MULTIPLES, Part, Rule
from bayescbm.site.budget import summary
from bayescbm.site.history import YEAR, as_dates
from bayescbm.site.plan import SitePlan
from bayescbm.site.work import is_planned_now
from bayescbm.support import rounding
from bayescbm.support.labels import capitalised
from bayescbm.support.text import counted, percent

TOO_LITTLE = "too little to say"
_NAMED, _SHOWN, _SOON = 4, 30, 90
_INTERVAL = " (90% interval)"


def _money(value: float) -> str:
    return rounding.exact(float(f"{value:.3g}"))


def _total(total: dict[str, float]) -> str:
    lower, upper = total["lower"], total["upper"]
    middle = rounding.figure(total["expected"], upper - lower)
    return f"{middle} (90% interval {rounding.between(lower, upper)})"


def _days(dates: Iterable[Any]) -> list[str]:
    return ["" if pd.isna(x) else f"{x:%Y-%m-%d}" for x in dates]


def _some(items: list[str], joint: str = ", ") -> str:
    more = [f"and {len(items) - _NAMED} more"] * (len(items) > _NAMED)
    return joint.join(items[:_NAMED] + more)


def _age(part: Part, age: float) -> str:
    return rounding.about(age, part.history.assets.time_unit, math.inf)


def _rule(part: Part, rule: Rule) -> str:
    if rule.age is None:
        return "carry on as now" if is_planned_now(part) else "keep running to failure"
    if math.isinf(rule.age):
        return "stop planned replacement, and run to failure"
    return f"replace at {rounding.timed(rounding.exact(rule.age), part.history.assets.time_unit)}"


def _briefly(part: Part, rule: Rule) -> str:
    if rule.age is None or math.isinf(rule.age):
        return "Run to failure" if rule.age else "As now"
    return _rule(part, rule).removeprefix("replace ").capitalize()


def advice_on(part: Part) -> str:
    """Put a component's policy in a few words."""
    if part.watched is not None:
        return "replace on condition, by its readings"
    if part.fit is None:
        return TOO_LITTLE
    if not part.shared:
        return _rule(part, part.rule)
    age, joins = (float(np.median(x[list(part.shared)])) for x in (part.limits, part.joins))
    own = "run to failure" if math.isinf(age) else f"replace at {_age(part, age)}"
    return own if joins >= age else f"{own}, or at any stop of the machine from {_age(part, joins)}"


def caveats_on(part: Part) -> tuple[Caveat, ...]:
    """Gather what qualifies one component's advice."""
    fits = (x.caveats for x in (part.fit, part.watched) if x is not None)
    return gathered(part.caveats, *fits, part.rule.caveats if part.fit else ())


def _has_failed(part: Part) -> bool:
    return any(x.kind in FAILED_CHECKS for x in caveats_on(part))


@dataclass(frozen=True, eq=False)
class SiteReport:
    """A plan in a manager's words. `changed` says what an update made of the last one."""

    plan: SitePlan
    changed: str = ""

    @cached_property
    def components(self) -> pd.DataFrame:
        """A row for each component, by its spend."""
        orders, rows = self.plan.orders, []
        for part in self.plan.parts:
            own, jobs = orders[orders["component"] == part.name], part.history.jobs
            rows.append(
                {
                    "name": part.name,
                    "positions": ", ".join(part.history.settings.positions),
                    "spend": own["cost"].sum(),
                    "replacements": len(jobs),
                    "failures": int(jobs["failed"].sum()),
                    "replacement_spend": jobs["cost"].sum(),
                    "small_jobs": int((~own["replacement"]).sum()),
                    "small_job_spend": own["cost"][~own["replacement"]].sum(),
                    "planned_cost": part.prices.planned,
                    "failure_cost": part.prices.failure,
                    "advice": advice_on(part),
                    "changes": part.changes,
                    "saving": self._saving(part),
                    "caveats": " ".join(caveats_on(part)),
                }
            )
        return pd.DataFrame(rows, columns=None if rows else ["name", "spend", "advice"])

    def _saving(self, part: Part) -> float:
        """Give the long-run saving in a year of a component's own rule, lost production and all."""
        if part.fit is None or part.watched is not None or part.rule.age is None:
            return math.nan
        slots = part.history.slots
        return part.rule.saving.mean() * YEAR * slots["pace"][np.isinf(slots["ends"])].sum()

    @property
    def action(self) -> str:
        """The one sentence that opens the report."""
        first, changes = (
            as_dates(self.plan.assets.today)[0],
            sum(x.changes for x in self.plan.parts),
        )
        return (
            f"Budget {_total(self.plan.now.total)} for the year from {first.day} {first:%B %Y}"
            + (f", if nothing changes. Change the policy of {changes} of the " if changes else ". ")
            + (
                f"{len(self.plan.parts)} components."
                if changes
                else "No change of policy is advised."
            )
        )

    def answers(self) -> dict[str, str]:
        """Give the four answers by their questions."""
        return {
            "Where does the money go?": self._money_goes(),
            "What should we change?": self._change(),
            "What is due when?": self._due(),
            "What do we budget and stock?": self._budget(),
        } | ({"What changed?": self.changed} if self.changed else {})

    def _money_goes(self) -> str:
        orders, top = self.plan.orders, self.components.head(_NAMED)
        total = orders["cost"].sum()
        named = ", ".join(f"{x} ({percent(y / total)})" for x, y in top[["name", "spend"]].values)
        return (
            f"{counted(len(orders), 'order')} since {orders['date'].min():%Y-%m-%d} cost "
            f"{_money(total)}. {f'The most went on: {named}. ' if named else ''}Replacements took "
            f"{percent(orders['cost'][orders['replacement']].sum() / total)}, and repairs and "
            "small jobs the rest."
        )

    def _change(self) -> str:
        parts = self.plan.parts
        changing = sorted(
            (x for x in parts if x.changes), key=lambda x: -np.nan_to_num(self._saving(x))
        )
        said = [
            f"{capitalised(x.name)}: {advice_on(x)}"
            + (
                f", to save about {rounding.rough(gain)} a year"
                if (gain := self._saving(x)) > 0
                else ""
            )
            + " (its model failed a check)" * _has_failed(x)
            + "."
            for x in changing
        ]
        said = [_some(said, " ") + "." * (len(said) > _NAMED) or "Nothing, on what is known."]
        if little := sum(advice_on(x) == TOO_LITTLE for x in parts):
            said.append(f"There is {TOO_LITTLE} of {counted(little, 'component')}.")
        if unpriced := [
            x.name for x in parts if x.wears_out and x.planned_cost_is_unknown and not x.changes
        ]:
            said.append(
                f"These wear out, but have never had a planned replacement: {_some(unpriced)}. If "
                "one would cost less than a failure, state that in site.toml."
            )
        if unknown := [x for x in parts if x.fit and x.lost is None]:
            rules = [(x, list(x.at_other_losses.values())[-2]) for x in unknown if not x.changes]
            more = [x.name for x, rule in rules if rule.age is not None and rule.age < math.inf]
            said.append(
                "The log's costs leave out lost production. What does a failure lose? State it "
                "with --lost-production."
            )
            would = f"At {MULTIPLES[-2]} times the cost of the job, it would also pay to plan"
            said += [f"{would}: {_some(more)}."] * bool(more)
        return " ".join(said)

    def _due(self) -> str:
        work, today = self.plan.work, as_dates(self.plan.assets.today)[0]
        if work.empty:
            return "No component has enough history for a date."
        names = (
            (work["asset"] + " " + work["position"] + " " + work["component"])
            .str.split()
            .str.join(" ")
        )
        wait = (work["date"] - today).dt.days
        jobs = work["action"].str.removesuffix(", as now") + " " + names
        now, later = jobs[wait <= 0].tolist(), work.index[wait > 0]
        said = [f"Now: {_some(now)}." if now else "No planned job is due yet."]
        for at in later[:1]:
            said.append(f"Next: {jobs[at]} on {work['date'][at]:%Y-%m-%d}.")
            soon, year = ((wait < x).sum() for x in (_SOON, YEAR))
            said.append(
                f"In all, {counted(soon, 'job')} within {_SOON} days, and {year:,} in the year."
            )
        return " ".join(said)

    def _budget(self) -> str:
        plan = self.plan
        said = [f"As now, {_total(plan.now.total)}."]
        if any(x.changes and x.fit for x in plan.parts):
            said.append(f"Under the plan, {_total(plan.plan.total)}.")
            now, then = self._beyond_the_ledger
            said += [
                f"Lost production and stops come on top: about {rounding.rough(now)} as now, and "
                f"{rounding.rough(then)} under the plan."
            ] * bool(now)
        said.append(f"The last 365 days cost {_money(plan.last_year)}.")
        if len(plan.spares) and len(held := plan.spares.query("stock > 0")):
            stock = _some([f"{name} ({count:.0f})" for name, count in held["stock"].items()])
            worth = rounding.rough(held["stock_value"].sum())
            said.append(f"Against failures, hold spares worth about {worth}: {stock}.")
        return " ".join(said)

    @property
    def _beyond_the_ledger(self) -> tuple[float, float]:
        """The year's lost production and stops, as now and under the plan."""
        totals, fitted = [], [x for x in self.plan.parts if x.is_renewed]
        for budget in (self.plan.now, self.plan.plan):
            lost = sum((x.lost or 0) * budget.jobs[x.name].failed.sum() for x in fitted)
            stops = budget.stops * (self.plan.site.settings.stop_cost or 0)
            totals.append(lost / len(budget.spend) + stops)
        return totals[0], totals[1]

    def sections(self) -> list[Section]:
        """Give the body of the report."""
        from matplotlib import rc_context

        with rc_context({"figure.max_open_warning": 0}):  # all are closed as the page is written
            return self._sections()

    def _sections(self) -> list[Section]:
        pages = [self._page(x) for x in self.plan.parts]
        parts = [self._spend(), self._policies(), self._work(), self._year(), self._spares()]
        return [*parts, self._reconciliation(), self._reading(), *pages]

    def _spend(self) -> Section:
        from bayescbm.plots.budget import ranked_spend

        table, orders = self.components, self.plan.orders
        rest = orders["cost"][orders["component"] == ""]
        text = (
            f"{counted(len(rest), 'order')}, which cost {_money(rest.sum())}, name none of these "
            "components. They are in the budget all the same."
        )
        if table.empty:
            return Section("Where the money goes", [text])
        bars = table.set_index("name")[["replacement_spend", "small_job_spend"]].head(15)
        columns = {
            "Spend": map(_money, table["spend"]),
            "Share": shares(table["spend"] / orders["cost"].sum()),
            "Replacements": table["replacements"],
            "Their cost": map(_money, table["replacement_spend"]),
            "Small jobs": table["small_jobs"],
            "Positions": (_some(x.split(", "), "; ") for x in table["positions"]),
        }
        plot = ranked_spend(bars.set_axis(["Replacements", "Repairs and small jobs"], axis=1))
        return Section(
            "Where the money goes", [text], [plot], [readable("Component", table["name"], columns)]
        )

    def _policies(self) -> Section:
        parts, site = [x for x in self.plan.parts if x.fit or x.watched], self.plan.site.settings
        text = [
            "A change is advised only where it has at least an 80% chance of costing less than "
            "current practice in the long run. Savings count any lost production that was stated.",
            *self.plan.stops,
        ]
        if site.stop_cost is None:
            text.append(
                "To let the parts of a machine share stops, state what one costs with --stop-cost."
            )
        columns = {
            "Advice": [capitalised(advice_on(x)) for x in parts],
            "Saving in a year": figures(map(self._saving, parts), math.inf),
            "Chance that it pays": [
                ""
                if math.isnan(self._saving(x))
                else percent(min((x.rule.saving > 0).mean(), 0.999))
                for x in parts
            ],
            "Checks": ["Failed: see its page" if _has_failed(x) else "Passed" for x in parts],
        }
        fitted = [x for x in parts if x.fit]
        losses = {
            f"If a failure loses {f'{times} x the job' if times else 'nothing'}": [
                _briefly(x, list(x.at_other_losses.values())[at]) for x in fitted
            ]
            for at, times in enumerate(MULTIPLES)
        }
        text.append("The second table says when to replace at other losses of production.")
        tables = [
            readable("Component", [x.name for x in y], z)
            for y, z in ((parts, columns), (fitted, losses))
        ]
        return Section(
            "What to change",
            text if parts else [capitalised(TOO_LITTLE) + "."],
            (),
            tables if parts else [],
        )

    def _work_table(self, work: pd.DataFrame, *names: str) -> pd.DataFrame:
        columns = {
            **{x.capitalize(): work[x] for x in names},
            "What to do": work["action"].str.capitalize(),
            "Date": _days(work["date"]),
            "Order by": _days(work["order_by"]),
            f"Age now ({self.plan.assets.time_unit})": (f"{x:,.0f}" for x in work["age"]),
            "Risk of failing first": (
                "" if np.isnan(x) else percent(x) for x in work["risk"].clip(upper=0.999)
            ),
            "Note": work["note"],
        }
        return readable("Asset", work["asset"], columns)

    def _work(self) -> Section:
        work = self.plan.work
        dated = work.dropna(subset="date")
        text = [
            f"Of {counted(len(work), 'position')} in service, {len(dated):,} have a planned job. "
            "The soonest are below, and all are in plan.xlsx. A risk is that of a failure before "
            'the job, or within the year if that is sooner. "As now" means at the usual age in '
            "the log.",
            self.plan.assets.notes[0],
        ]
        shown = (dated if len(dated) else work).head(_SHOWN)
        return Section(
            "What is due",
            text,
            (),
            [self._work_table(shown, "component", "position")] * bool(len(work)),
        )

    def _year(self) -> Section:
        from bayescbm.plots.budget import spend_by_period

        months = {"As now": self.plan.now.months}
        if any(x.changes and x.fit for x in self.plan.parts):
            months["Under the plan"] = self.plan.plan.months
        columns = {name + _INTERVAL: estimates(x, "expected") for name, x in months.items()}
        text = (
            "The budget covers all that the log would show, small jobs too, at recent prices. It "
            "starts from each unit's age today. Under the plan, all overdue jobs fall in the first "
            "month. The intervals of the months do not add up to that of the year."
        )
        table = readable("Month", months["As now"].index, columns)
        return Section(
            "The budget by month", [text], [spend_by_period(months, "The next 365 days")], [table]
        )

    def _spares(self) -> Section:
        table = self.plan.spares
        if table.empty:
            return Section("Spares", ["No component has enough history for a stock."])
        text = (
            f"Each stock has a {percent(self.plan.site.settings.service_level)} chance of meeting "
            "all failures in its lead time. Spares for planned jobs come on top: order each by its "
            "date in the work list. Lead times are not in the log, so check them in site.toml."
        )
        columns = {
            "Hold": (f"{x:.0f}" for x in table["stock"]),
            "Worth about": map(rounding.rough, table["stock_value"]),
            "Lead time (days)": map(rounding.exact, table["lead_time"]),
            f"Used in the year{_INTERVAL}": (
                f"{rounding.rough(mean)} ({low:.0f} to {high:.0f})"
                for mean, low, high in table[["expected", "lower", "upper"]].to_numpy()
            ),
        }
        return Section("Spares", [text], (), [readable("Component", table.index, columns)])

    def _reconciliation(self) -> Section:
        from bayescbm.plots.budget import spend_by_period

        past = self.plan.past
        years = past.years
        text = (
            "This is what the model says that each year should have cost, from the ages with which "
            "it began. The model was fitted to these years, so agreement is the least to ask. "
            "Replacements that are too rare for a fit are taken as they fell. "
            f"The check {'failed' if past.caveats else 'passed'}."
        )
        columns = {
            "Ledger": map(_money, years["ledger"]),
            f"Model{_INTERVAL}": estimates(years, "expected"),
            "Gap": np.where(years["wide"], "Wide", ""),
        }
        names = [f"{x}{' (part)' * int(days < YEAR - 7)}" for x, days in years["days"].items()]
        plot = spend_by_period({"Model": years}, "Past years", years["ledger"])
        return Section(
            "The model against the ledger", [text], [plot], [readable("Year", names, columns)]
        )

    def _reading(self) -> Section:
        account = self.plan.account()
        kinds = account.groupby("counted_as")["cost"].agg(["size", "sum"])
        columns = {
            "Orders": (f"{x:,}" for x in kinds["size"]),
            "Cost": (f"{x:,.0f}" for x in kinds["sum"]),
        }
        text = "orders.csv says where each order went. To correct one, edit and run site.toml."
        table = readable("Counted as", kinds.index.str.capitalize(), columns)
        return Section("Where every order went", [text, " ".join(self.notes)], (), [table])

    @property
    def notes(self) -> list[str]:
        """How the files were read."""
        plan = self.plan
        replaced = plan.orders[plan.orders["replacement"]]
        said = [
            f"Replacements of the types {', '.join(map(repr, sorted(set(own['type']))[:8]))} {how}."
            for failed, how in ((1, "were read as failures"), (0, "were read as planned"))
            if len(own := replaced[(replaced["failed"] == failed) & (replaced["type"] != "")])
        ]
        if not (replaced["failed"] == 0).any():
            said = ["No replacement is marked as planned. If some were, use --preventive-word."]
        register = plan.assets.register
        return [
            *plan.site.log.attrs["notes"],
            *said,
            *plan.assets.notes,
            *(register.notes if register else ()),
        ]

    def _page(self, part: Part) -> Section:
        history, prices, past = part.history, part.prices, self.plan.past.components
        row = self.components.set_index("name").loc[part.name]
        text = [
            f"{capitalised(advice_on(part))}. It took {_money(row['spend'])}: "
            f"{counted(row['replacements'], 'replacement')}, {row['failures']:,} of them after a "
            f"failure, and {counted(row['small_jobs'], 'small job')}."
        ]
        facts = {
            "Found by the words": "; ".join(history.settings.phrases),
            "Positions": "; ".join(history.settings.positions),
            "Cost of a planned replacement": figures([prices.planned], math.inf)[0],
            "Cost of one after a failure": figures([prices.failure], math.inf)[0],
            "Lost production": "Not stated" if part.lost is None else rounding.exact(part.lost),
        }
        drawn, tables = [], []
        if part.fit is not None:
            law, year = part.failures, summary(self.plan.now.by_part[part.name][:, None])
            median = law.ends(np.zeros(1), math.log(2)).mean(axis=1)
            own = " with a life for each asset" if pooled_by(part.fit) else ", alike on all assets"
            facts |= {
                "Model": f"Weibull{own}, from {part.fit.records}",
                f"Median life in {history.assets.time_unit}{_INTERVAL}": rounding.estimate(
                    *np.quantile(median, [0.5, 0.05, 0.95])
                ),
                "Chance that it wears out": percent(np.clip((law.shape > 1).mean(), 1e-4, 0.999)),
                f"Replacements next year, as now{_INTERVAL}": estimates(year, "expected")[0],
                "Past replacements, by the ledger": _money(past["ledger"][part.name]),
                f"By the model{_INTERVAL}": estimates(past.loc[[part.name]], "expected")[0],
            } | {
                f"If a failure loses {rounding.exact(lost)}": capitalised(_rule(part, rule))
                for lost, rule in part.at_other_losses.items()
            }
            if part.rule.held_back:
                text.append(
                    "On the log's costs alone, units could run longer. State lost production first."
                )
            if part.planned_cost_is_unknown:
                text.append(
                    "No replacement was planned, so a planned one is priced as a failure. If it "
                    "would cost less, state `preventive` in site.toml."
                )
            drawn.append(plots.survival(part.fit.thin(200)))
        if part.watched is not None:
            text.append(
                "Its dates come from its readings. The budget leaves out the cost of taking them."
            )
        if len(work := self.plan.work[self.plan.work["component"] == part.name]):
            tables.append(self._work_table(work.head(_SHOWN), "position"))
        for x in caveats_on(part):
            text.append(f"{'Failed check' if x.kind in FAILED_CHECKS else 'Caution'}: {x}")
        facts = {name: x for name, x in facts.items() if x}
        tables.insert(0, readable("Figure", facts, {"Value": facts.values()}))
        return Section(capitalised(part.name), text, drawn, tables, page=True)
