"""Fast, converged, differentiable optimal transport for PyTorch."""

from torchot import color, compat, costs, da, nn, solvers
from torchot._api import solve, solve_sample
from torchot._backends.select import backends
from torchot._barycenter_api import barycenter, barycenter_grid
from torchot._grid_api import solve_grid
from torchot._pairwise import pairwise
from torchot._regularisers import GroupLasso
from torchot._result import OTResult
from torchot._rounding import round_plan
from torchot._warnings import ConvergenceWarning

__version__ = "0.1.0"
__all__ = [
    "ConvergenceWarning",
    "GroupLasso",
    "OTResult",
    "backends",
    "barycenter",
    "barycenter_grid",
    "color",
    "compat",
    "costs",
    "da",
    "nn",
    "pairwise",
    "round_plan",
    "solve",
    "solve_grid",
    "solve_sample",
    "solvers",
]
