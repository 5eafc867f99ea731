"""A model's priors as a table."""

from dataclasses import fields

import pandas as pd

from bayescbm.inference.description import Description
from bayescbm.prior import Prior
from bayescbm.support.rounding import between


def prior_table(model: Description, stated: Description) -> pd.DataFrame:
    """Describe each parameter's prior. Those that `stated` leaves out are marked default."""
    rows, given = {}, stated.parameters()
    defaults = {item.name: item.default for item in fields(model)}
    for name, (belief, support) in model.parameters().items():
        interval = ""
        if isinstance(belief, Prior):
            edges = belief.on(support).distribution(support).interval(0.9)
            text, interval = str(belief), between(*edges)
        else:
            text = "set from the data's units" if belief is None else f"fixed at {belief:g}"
        own = name in given and given[name].belief not in (None, defaults.get(name))
        origin = "stated" if own else "default"
        rows[name] = {"prior": text, "90% interval": interval, "origin": origin}
    return pd.DataFrame.from_dict(rows, orient="index")
