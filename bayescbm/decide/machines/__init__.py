"""Machines of many parts: what to do together, and what goes into a shutdown."""
