"""Policies that go by the calendar: shutdowns, block replacement and tests for hidden failures."""
