"""Chooses how a plan is audited: in the CPU kernels, in torch, or first on a sample of its points."""

from collections.abc import Sequence
from functools import cache

import numpy as np
import torch
from torch import Tensor

from torchot._audit.evidence import Evidence, Findings
from torchot._audit.graph import audit_in_torch, displacement_by_far_rows
from torchot._audit.partition import points_of
from torchot._backends.base import Backend
from torchot._backends.cpu import CpuBackend
from torchot._backends.native import lay_out
from torchot._backends.select import select
from torchot._geometry.base import Geometry
from torchot._geometry.clouds import Clouds
from torchot._geometry.grid import GridGeometry
from torchot._geometry.matrix import MatrixGeometry
from torchot._geometry.metrics import NAMED_METRICS
from torchot._geometry.sharded import ShardedGeometry
from torchot._numerics import pick, total

_SAMPLE_POINTS = 1024
# On fewer pairs than this, a sample saves less than it costs to draw.
_SAMPLED_PAIRS = 6 << 20
_VECTOR_FIELDS = 5


def audit(backend: Backend, geometry: Geometry, evidence: Evidence) -> Findings:
    if not (isinstance(backend, CpuBackend) and backend._takes_whole(geometry)):
        return audit_in_torch(backend, geometry, evidence)
    vectors = [field.contiguous().numpy(force=True) for field in evidence[:_VECTOR_FIELDS]]
    numbers = torch.cat(evidence[_VECTOR_FIELDS:], 1).numpy(force=True)
    return Findings(*torch.from_numpy(audit_arrays(backend, geometry, [*vectors, numbers])).split(1, 1))


def audit_arrays(backend: CpuBackend, geometry: Geometry, arrays: Sequence[np.ndarray]) -> np.ndarray:
    """``arrays`` are the vectors of ``Evidence``, then its numbers side by side: all contiguous, and in float64."""
    cost = lay_out(geometry)
    is_stored_cloud = geometry.stored is not None and isinstance(geometry.form, Clouds)
    points = lay_out(geometry.form.bind(geometry.tensors)) if is_stored_cloud else cost
    findings = np.empty((geometry.batch, len(Findings._fields)))
    backend.module.audit(backend.settings(), cost.fields, points.fields, arrays, findings)
    return findings


def is_worth_sampling(geometry: Geometry) -> bool:
    if isinstance(geometry, ShardedGeometry) or min(geometry.n, geometry.m) < _SAMPLE_POINTS:
        return False
    has_entries_at_hand = geometry.stored is not None or isinstance(geometry, GridGeometry) or points_of(geometry)
    return bool(has_entries_at_hand) and geometry.n * geometry.m > _SAMPLED_PAIRS


def audit_sample(backend_name: str, geometry: Geometry, evidence: Evidence) -> Findings:
    """An audit whose cost does not grow with n · m. It may fail a plan that is right, so only a pass is final.

    A sample loses thin bridges and adds noise to the imbalances, both of which make the plan look worse. A small group
    that lacks mass could be missed altogether, so columns are drawn by their residual as well as by their weight.
    """
    residual = evidence.residual.abs()
    importance = evidence.weights.addcdiv(residual, 2 * total(residual) + 1e-30)
    rows, _ = _draw(evidence.row_masses)
    columns, multiplicity = _draw(importance)
    sample = _sample_geometry(geometry, rows, columns)
    backend = select("dense" if backend_name == "dense" else "auto", sample)
    g, weights = pick(evidence.g, columns), pick(evidence.weights, columns) * multiplicity
    sampled = evidence._replace(
        soft=backend.softmin(sample, g + evidence.reg * weights.log(), evidence.reg),
        row_masses=torch.full_like(g, 1 / _SAMPLE_POINTS),
        g=g,
        weights=weights,
        residual=pick(evidence.residual, columns) * multiplicity,
        thinning=evidence.thinning * _SAMPLE_POINTS / (geometry.n * geometry.m) ** 0.5,
    )
    findings = audit(backend, sample, sampled)
    # The sample most likely holds none of the outliers.
    return findings._replace(displacement=findings.displacement + displacement_by_far_rows(evidence))


@cache
def _quantiles() -> np.ndarray:
    """One in each equal part of [0, 1]. Evenly spaced ones would pick whole lines of a grid."""
    return (np.arange(_SAMPLE_POINTS) + np.random.default_rng(0).random(_SAMPLE_POINTS)) / _SAMPLE_POINTS


def _draw(importance: Tensor) -> tuple[Tensor, Tensor]:
    """The points drawn, and how many points each one stands for."""
    levels = importance.cumsum(1)
    whole = levels[:, -1:]
    drawn = torch.searchsorted(levels, whole * importance.new_tensor(_quantiles())).clamp_max(levels.shape[1] - 1)
    return drawn, whole / (_SAMPLE_POINTS * pick(importance, drawn))


def _sample_geometry(geometry: Geometry, rows: Tensor, columns: Tensor) -> Geometry:
    if isinstance(geometry, GridGeometry):
        sides = zip((geometry.form.rows, geometry.form.columns), (rows, columns), strict=True)
        points = [_grid_nodes(axes, drawn, geometry.dtype) for axes, drawn in sides]
        return Clouds(NAMED_METRICS["sqeuclidean"]).bind(points)
    stored = None
    if geometry.stored is not None:
        stored = pick(geometry.stored, rows).gather(2, columns[:, None].expand(-1, _SAMPLE_POINTS, -1))
    if not (points := list(points_of(geometry))):
        assert stored is not None
        return MatrixGeometry(stored)
    return geometry.form.bind([pick(points[0], rows), pick(points[1], columns)], stored)


def _grid_nodes(axes: Sequence, drawn: Tensor, dtype: torch.dtype) -> Tensor:
    coordinates = []
    for axis in reversed(axes):
        coordinates.append(axis.origin + axis.step * (drawn % axis.size).to(dtype))
        drawn = drawn // axis.size
    return torch.stack(coordinates[::-1], 2)
