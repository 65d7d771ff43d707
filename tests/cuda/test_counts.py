"""What the host does for a loss and its gradient. ``python -m benchmarks.launches`` prints the same counts."""

import pytest
import torch

from benchmarks.launches import Workload, count, cube, embeddings, normal, scaled_down
from tests import reference
from tests.reference import close
from tests.standin import simulated_gpu
from torchot import solve_sample
from torchot._geometry.cells import merge_into


@pytest.mark.parametrize(("draw", "solves"), [(embeddings(512), 1), (normal(512), 2)], ids=["unit vectors", "normal"])
def test_a_small_loss_in_many_dimensions(draw, solves):
    """Normal points need more digits than float32 has, and go on in a second launch."""
    found = count(Workload("", 256, draw, 0.05))
    assert found.launches.count("solve_small") == solves and found.steps == 0
    assert len(found.operations) <= 50 and len(found.launches) <= 12 and len(found.host_reads) <= 2


def test_a_large_loss_in_many_dimensions():
    found = count(Workload("", 10_000, embeddings(64), 0.05, scale=9))
    assert "draw_sample" in found.launches
    assert len(found.operations) <= 80 and len(found.host_reads) <= 4
    assert len(found.launches + found.torch_launches) <= 4 * found.steps


def test_a_large_loss_in_three_dimensions():
    found = count(Workload("", 50_000, cube, 0.005, scale=40))
    assert "segment_reduce" in found.operations and len(found.host_reads) <= 20


@pytest.mark.parametrize("draw", [embeddings(20), cube], ids=["stored", "points"])
def test_an_iteration_is_at_most_four_launches_and_nothing_else(draw):
    short, long = (count(Workload("", 260, draw, 0.05), tol=0, max_iter=own, check_inputs=False) for own in (2, 3))
    assert long.steps - short.steps == 3 and len(long.launches) - len(short.launches) <= 3 * 4
    assert long.operations == short.operations and not long.host_reads


def test_sorted_clouds_with_a_coarse_start_give_the_true_loss_in_the_callers_order():
    x, y, a = torch.rand(2, 400, 2), torch.rand(2, 330, 2).square(), reference.weights(400)
    points = x.double().requires_grad_()
    expected = solve_sample(points, y.double(), a, reg=0.02, debias=True, tol=1e-7)
    expected.value.sum().backward()
    with simulated_gpu() as gpu, scaled_down(80):
        with gpu.counting() as counts:
            found = solve_sample(x.requires_grad_(), y, a, reg=0.02, debias=True, tol=1e-4)
            found.value.sum().backward()
        maps = found.a_to_b, found.b_to_a
    assert "segment_reduce" in counts.operations and "scatter_" in counts.operations
    for own, other in zip(
        (found.value, x.grad, *maps), (expected.value, points.grad, expected.a_to_b, expected.b_to_a), strict=True
    ):
        close(own, other, 2e-3)


@pytest.mark.parametrize("dim", [1, 2, 3, 4])
def test_merged_cells_keep_the_mass_and_the_mean_and_never_span_a_gap(dim):
    points, weights = torch.rand(2, 1000, dim), reference.weights(2, 1000)
    points[:, 997:] += 50
    weights[:, :100] = 0
    with simulated_gpu() as gpu, gpu.counting() as counts:
        centres, masses, side = merge_into(points, weights, 250)
    assert not counts.host_reads and centres.shape == (2, 250, dim)
    close(masses.sum(1), weights.sum(1), 1e-12)
    close((masses[..., None] * centres).sum(1), (weights[..., None] * points).sum(1), 1e-6)
    close((masses * (centres[..., 0] >= 50)).sum(1), weights[:, 997:].sum(1), 1e-12)
    distances = torch.cdist(points.double(), centres.double(), p=torch.inf).amin(2)
    assert (distances <= 2 * side).all() and (side < 2.5 * 250 ** (-1 / dim)).all()
