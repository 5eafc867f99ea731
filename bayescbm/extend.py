"""The parts from which to write a model or a policy of your own. See "Extending" in the manual.

It also has every name that `equations.py` of a degradation model, or of `ThreeStage`, imports.
"""

from bayescbm.data import grades
from bayescbm.data.grades import STAGES, History, Inspecting
from bayescbm.data.lives import bounds
from bayescbm.data.records import Records
from bayescbm.decide.degradation.policy import InspectionPolicy
from bayescbm.decide.policy import Policy
from bayescbm.errors import DataError
from bayescbm.inference.description import parameter
from bayescbm.inference.graph import Graph, Inputs, Tensor
from bayescbm.inference.model import Model
from bayescbm.life.stages.quadrature import graded
from bayescbm.models.degradation import latent
from bayescbm.models.degradation.conditions import OWN
from bayescbm.models.degradation.gamma.kernel import LEAST_RISE
from bayescbm.models.degradation.general_path import learnt
from bayescbm.models.degradation.general_path.learnt_kernel import BENDS
from bayescbm.models.degradation.histories import Histories
from bayescbm.models.degradation.kernels.convention import EXACT, START, VALUE
from bayescbm.models.degradation.kernels.effects import FAMILIES
from bayescbm.models.degradation.kernels.trends import Settings
from bayescbm.models.degradation.latent import (
    BLUR,
    Fleet,
    Opening,
    Steps,
    Units,
    log_difference,
    observe_lives,
    opened,
    picked,
    power_trend,
    singly,
    unit_start,
)
from bayescbm.models.degradation.model import Degradation
from bayescbm.models.degradation.paris.geometry import Law
from bayescbm.models.degradation.paris.kernel import LARGEST_INITIAL
from bayescbm.models.degradation.process import AnyModel, middle
from bayescbm.models.lifetime.base import Lifetime
from bayescbm.models.tensors import log_normal_density, log_normal_tail
from bayescbm.prior import Support

__all__ = [
    "BENDS",
    "BLUR",
    "EXACT",
    "FAMILIES",
    "LARGEST_INITIAL",
    "LEAST_RISE",
    "OWN",
    "STAGES",
    "START",
    "VALUE",
    "AnyModel",
    "DataError",
    "Degradation",
    "Fleet",
    "Graph",
    "Histories",
    "History",
    "Inputs",
    "Inspecting",
    "InspectionPolicy",
    "Law",
    "Lifetime",
    "Model",
    "Opening",
    "Policy",
    "Records",
    "Settings",
    "Steps",
    "Support",
    "Tensor",
    "Units",
    "bounds",
    "graded",
    "grades",
    "latent",
    "learnt",
    "log_difference",
    "log_normal_density",
    "log_normal_tail",
    "middle",
    "observe_lives",
    "opened",
    "parameter",
    "picked",
    "power_trend",
    "singly",
    "unit_start",
]
