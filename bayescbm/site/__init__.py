"""A whole site: from its log of work orders to a plan, a work list, a budget and spares."""
