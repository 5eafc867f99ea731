"""How many spares to hold."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from bayescbm.caveats import Caveat
from bayescbm.decide.decision import Advice
from bayescbm.fleet.spares.demand import DemandForecast
from bayescbm.support import checks
from bayescbm.support.text import counted, number, percent, span

_LEAST_TAIL = 10  # scenarios beyond a quantile, with fewer of which it is rough


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Stock(Advice):
    """A stock of spares, on hand or on order, to last until a new order can arrive.

    Attributes
    ----------
    stock : int
        The number of spares.
    service_level : float
        The chance that they meet all demand over the lead time.
    expected_shortage, expected_surplus : float
        The mean number of demands that find no spare, and of spares left over.
    expected_cost : float or None
        The mean cost of both, where costs were given.
    """

    stock: int
    lead_time: float
    service_level: float
    expected_shortage: float
    expected_surplus: float
    expected_cost: float | None = None

    @property
    def advice(self) -> str:
        chance = percent(min(self.service_level, 0.999))  # no simulation shows certainty
        cost = self.expected_cost
        return (
            f"Hold {counted(self.stock, 'spare')}. The chance of meeting all demand over the lead "
            f"time of {span(self.lead_time, self.time_unit)} is {chance}."
        ) + ("" if cost is None else f" Holding and shortage are expected to cost {number(cost)}.")

    def facts(self) -> Mapping[str, str]:
        return {
            "Demands expected to find no spare": number(self.expected_shortage),
            "Spares expected to be left over": number(self.expected_surplus),
        }

    def to_dict(self) -> dict[str, Any]:
        return {name: x for name, x in vars(self).items() if name not in ("time_unit", "caveats")}


def stock_for_service(forecast: DemandForecast, service_level: float, *, lead_time: float) -> Stock:
    """Find the least stock that meets all demand over a lead time with a given chance.

    Parameters
    ----------
    forecast : DemandForecast
        From `forecast_demand`.
    service_level : float
        The chance, such as 0.95.
    lead_time : float
        The time until an order placed now arrives. Add the time between reviews, if any.

    Returns
    -------
    Stock

    Notes
    -----
    A lead time is rounded up by at most 1/360 of the horizon, or to a whole period if there are
    more than 360.
    """
    return _stock(forecast, checks.probability("service_level", service_level), lead_time, None)


def cheapest_stock(
    forecast: DemandForecast, *, holding: float, shortage: float, lead_time: float
) -> Stock:
    """Find the stock with the least expected cost of holding and shortage over a lead time.

    Parameters
    ----------
    forecast, lead_time
        As for `stock_for_service`.
    holding : float
        The cost of each spare that is still unused at the end of the lead time.
    shortage : float
        The cost of each demand that finds no spare.

    Returns
    -------
    Stock
    """
    costs = checks.positive("holding", holding), checks.non_negative("shortage", shortage)
    return _stock(forecast, shortage / (holding + shortage), lead_time, costs)


def _stock(
    forecast: DemandForecast, share: float, lead_time: float, costs: tuple[float, float] | None
) -> Stock:
    if not isinstance(forecast, DemandForecast):
        raise TypeError(f"Expected the result of forecast_demand, not a {type(forecast).__name__}.")
    demand, caveats = forecast.within(lead_time), forecast.caveats
    stock = int(np.quantile(demand, share, method="inverted_cdf")) if share else 0
    if (1 - share) * demand.size < _LEAST_TAIL:
        finding = f"{demand.size:,} scenarios are few for so high a service level."
        caveats += (Caveat("precision", finding, "Use more."),)
    surplus, short = (float(np.maximum(x, 0).mean()) for x in (stock - demand, demand - stock))
    return Stock(
        stock=stock,
        lead_time=lead_time,
        service_level=float((demand <= stock).mean()),
        expected_shortage=short,
        expected_surplus=surplus,
        expected_cost=costs and costs[0] * surplus + costs[1] * short,
        time_unit=forecast.time_unit,
        caveats=caveats,
    )
