"""Positions followed event by event under each calendar policy, with no use of the package."""

import numpy as np


class Ledger:
    """Each position's discounted spending, on a clock that also counts the time stopped."""

    def __init__(self, size, costs):
        self.costs, self.spent, self.time, self.down = costs, *np.zeros((3, size))

    def worth(self, start, length):
        rate = self.costs.discount_rate
        return np.exp(-rate * start) * -np.expm1(-rate * length) / rate if rate else length

    def pay(self, amount):
        self.spent += amount * np.exp(-self.costs.discount_rate * self.time)

    def stop(self, length):
        self.spent += self.costs.downtime_cost * self.worth(self.time, length)
        self.time += length
        self.down += length

    def rate(self):
        """Give the cost rate and its standard error."""
        length = self.worth(0.0, self.time)
        rate = self.spent.sum() / length.sum()
        return rate, (self.spent - rate * length).std() / length.mean() / np.sqrt(length.size)


def at_dates(draw_lives, costs, every, age, size=100_000):
    """Replace from an age at dates, until each position's first planned replacement."""
    ledger, (clock, live) = Ledger(size, costs), (np.zeros(size), np.ones(size, dtype=bool))
    while live.any():
        lives = np.zeros(size)
        lives[live] = draw_lives(live.sum())
        date = np.maximum(np.ceil((clock + age) / every), np.floor(clock / every) + 1) * every
        failed = clock + lives < date
        ran = live * np.minimum(lives, date - clock)
        clock, ledger.time = clock + ran, ledger.time + ran
        ledger.pay(live * np.where(failed, costs.failure, costs.preventive))
        ledger.stop(live * np.where(failed, costs.failure_duration, costs.preventive_duration))
        live &= failed
    return ledger


def with_tests(draw_lives, costs, interval, size=100_000):
    """Test until each unit is found failed, and renew it."""
    ledger, left = Ledger(size, costs), draw_lives(size)
    while (live := left > 0).any():
        up = live * np.minimum(left, interval)
        ledger.time += up
        ledger.stop(live * (interval - up))
        ledger.pay(live * costs.inspection)
        left = left - interval
    ledger.pay(costs.failure)
    ledger.stop(costs.failure_duration)
    return ledger
