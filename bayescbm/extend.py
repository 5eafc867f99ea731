"""The parts from which to write a model or a policy of your own. See "Extending" in the manual."""

from bayescbm.decide.degradation.policy import InspectionPolicy
from bayescbm.decide.policy import Policy
from bayescbm.inference.description import parameter
from bayescbm.inference.graph import Graph, Inputs
from bayescbm.inference.model import Model
from bayescbm.models.lifetime.base import Lifetime
from bayescbm.prior import Support

__all__ = [
    "Graph",
    "Inputs",
    "InspectionPolicy",
    "Lifetime",
    "Model",
    "Policy",
    "Support",
    "parameter",
]
