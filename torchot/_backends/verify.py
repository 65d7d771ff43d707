"""Compares a backend with the dense one, before it is trusted on hardware that it has not met."""

from collections.abc import Iterator

import torch
from torch import Tensor

from torchot._backends.base import Backend, Gibbs, Iterate, Limit
from torchot._backends.dense import DenseBackend
from torchot._geometry.base import Geometry
from torchot._geometry.clouds import Clouds
from torchot._geometry.matrix import Matrix
from torchot._geometry.metrics import NAMED_METRICS
from torchot._numerics import no_autocast, total
from torchot._penalties import EXACT
from torchot._program.assembler import assemble
from torchot._program.code import Extent, Program
from torchot._program.recorder import Recorder, Symbol

_STEPS = 2


def disagreement(backend: Backend, device: torch.device) -> str | None:
    """The first thing that the backend gets wrong, if there is one."""
    return _compare(backend, _geometries(device), 0.2)


def pruning_disagreement(backend: Backend, device: torch.device) -> str | None:
    """On points in order along a line, most of whose tiles are far apart."""

    def line() -> Iterator[Geometry]:
        x, y = (torch.linspace(0, 6, size, dtype=torch.float32, device=device).view(1, -1, 1) for size in (70, 200))
        yield Clouds(NAMED_METRICS["sqeuclidean"]).bind([x, y])

    return _compare(backend, line(), 0.1)


def _compare(backend: Backend, geometries: Iterator[Geometry], reg: float) -> str | None:
    try:
        for geometry in geometries:
            with torch.no_grad(), no_autocast(geometry.device):
                tolerance = 1e-4 if geometry.dtype == torch.float32 else 1e-10
                pairs = zip(_answers(backend, geometry, reg), _answers(DenseBackend(), geometry, reg), strict=True)
                for (name, found), (_, expected) in pairs:
                    if not (found - expected).abs().max() <= tolerance * expected.abs().max():
                        return f"{name} differs from the dense backend's in {geometry.dtype}"
    except RuntimeError as error:
        return str(error)
    return None


def _geometries(device: torch.device) -> Iterator[Geometry]:
    """Sizes on both sides of the limit for one block, with edges inside tiles."""
    generator = torch.Generator().manual_seed(0)
    for dtype, metric in ((torch.float32, "sqeuclidean"), (torch.float64, "euclidean")):
        x, y, costs = (
            torch.rand(shape, generator=generator, dtype=dtype, device="cpu").to(device)
            for shape in ((1, 70, 3), (1, 150, 3), (2, 37, 70))
        )
        yield Clouds(NAMED_METRICS[metric]).bind([x, y])
        yield Matrix().bind([costs])


def _answers(backend: Backend, geometry: Geometry, strength: float) -> Iterator[tuple[str, Tensor]]:
    a, b = (
        torch.linspace(0.5, 1.5, size, dtype=torch.float64, device=geometry.device).expand(geometry.batch, -1) / size
        for size in (geometry.n, geometry.m)
    )
    reg = torch.full_like(a[:, :1], strength)
    gibbs, left, right = Gibbs(a, b, reg), a[..., None].to(geometry.dtype), b[..., None].to(geometry.dtype)
    yield "the softmin", backend.softmin(geometry, b, reg)
    yield "the c-transform", backend.hardmin(geometry, b)
    yield "the thresholded sums", torch.stack(backend.excess(geometry, a + 0.3, b)[:2])
    yield "the projection", backend.project(geometry, b, 30 * a)
    yield "the plan", backend.plan(geometry, gibbs)
    yield "a product", backend.product(geometry, gibbs, right, 1)
    for gradient in backend.pull_back(geometry, gibbs, left, right, 0, [True] * len(geometry.tensors)):
        assert gradient is not None
        yield "a gradient", gradient
    sweep, g, cooled = backend.sweeper(geometry, a, b), b, reg
    for _ in range(_STEPS):
        g, cooled = _step(g, cooled, b, *sweep(Iterate(g, cooled, reg, reg, reg > 0)))
    yield "the sweep", g
    if backend.runs(geometry, program := _program()):
        (g,) = backend.run(geometry, program, [a, b, b, reg, _STEPS], Limit(_STEPS, True))
    yield "a recorded solver", g


def _step(g: Tensor, reg: Tensor, b: Tensor, f: Tensor, columns: Tensor) -> tuple[Tensor, Tensor]:
    """It passes from arrays to a sum, back to arrays, and ends on a scalar that the next sweep reads."""
    return g + reg * (b / columns).log() + total(f) / 100, 0.9 * reg


def _program() -> Program:
    recorder = Recorder()
    extents = (Extent.ROWS, Extent.COLUMNS, Extent.COLUMNS, Extent.SCALAR, Extent.SCALAR, Extent.ROWS, Extent.COLUMNS)
    # The first scalar belongs to the thread that computes them all, so reg is not the first.
    a, b, g, left, reg, f, columns = (Symbol(recorder, extent) for extent in extents)
    recorder.assign([g, reg, left], [*_step(g, reg, b, f, columns), left - 1])  # type: ignore[arg-type, list-item]
    ports = [a, b, g, reg, reg, reg, left, f, columns]
    return assemble(recorder, [], recorder.take(), [a, b, g, reg, left], [], [g], EXACT, ports)
