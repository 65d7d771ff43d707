"""``python -m benchmarks.papers [an | chen_zhang | blondel | bounds ...]``"""

import sys
import warnings

import torch

from benchmarks.papers import an, blondel, bounds, chen_zhang

EXPERIMENTS = {"an": an.main, "chen_zhang": chen_zhang.main, "blondel": blondel.main, "bounds": bounds.main}

if unknown := set(sys.argv[1:]) - set(EXPERIMENTS):
    raise SystemExit(f"unknown experiments {sorted(unknown)}; choose from {list(EXPERIMENTS)}")
torch.set_default_dtype(torch.float64)
warnings.simplefilter("ignore")  # the tables show who fell short
for name in sys.argv[1:] or EXPERIMENTS:
    torch.manual_seed(0)
    EXPERIMENTS[name]()
