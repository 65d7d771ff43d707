import os

# Workers share the cores, so an idle thread must not spin.
os.environ.setdefault("OMP_WAIT_POLICY", "passive")

import pytest
import torch
from hypothesis import HealthCheck, settings

from tests.targets import SOLVE_TARGETS, use

settings.register_profile(
    "seeded",
    derandomize=True,
    deadline=None,
    max_examples=25,
    database=None,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")


@pytest.fixture(autouse=True)
def _seed():
    torch.manual_seed(0)


@pytest.fixture(params=SOLVE_TARGETS)
def backend(request, monkeypatch):
    """The ``backend`` argument, once for each backend that takes any cost."""
    with use(request.param, monkeypatch) as name:
        yield name
