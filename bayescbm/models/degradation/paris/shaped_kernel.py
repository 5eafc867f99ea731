"""The likelihood of a defect whose growth has a geometry factor."""

from bayescbm.models.degradation.kernels.operation import Pointer
from bayescbm.models.degradation.paris.kernel import over_cracks

_run = over_cracks(True)


def shaped_terms(
    theta: Pointer, settings: Pointer, units: Pointer, table: Pointer, out: Pointer, shapes: Pointer
) -> None:
    """Give each unit's log-likelihood and its slopes, for `UnitTerms`."""
    _run(theta, settings, units, table, out, shapes)
