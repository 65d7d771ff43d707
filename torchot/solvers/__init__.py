"""The methods, as modules that hold their own settings. Pass one as ``method``."""

from torchot.solvers._admm import ADMM
from torchot.solvers._exact import Exact
from torchot.solvers._fista import FISTA
from torchot.solvers._lbfgs import LBFGS
from torchot.solvers._newton import Newton
from torchot.solvers._sinkhorn import Sinkhorn

__all__ = ["ADMM", "FISTA", "LBFGS", "Exact", "Newton", "Sinkhorn"]

for _solver in __all__:  # pickles name the public module, so that these files can move
    globals()[_solver].__module__ = __name__
