"""The kinds of data that the sweep draws. Each is a function of a random generator and the two sizes."""

from dataclasses import dataclass
from functools import cache

import numpy as np
from scipy.spatial.distance import cdist

from benchmarks import datasets


@dataclass
class Data:
    """Two clouds, a cost matrix, or two images. Weights are given only where the kind itself fixes them."""

    x: np.ndarray | None = None
    y: np.ndarray | None = None
    M: np.ndarray | None = None
    a: np.ndarray | None = None
    b: np.ndarray | None = None
    grid: tuple[int, ...] | None = None
    labels: tuple[np.ndarray, np.ndarray] | None = None  # The cluster of each point.
    partners: np.ndarray | None = None  # Row i is a copy of column partners[i].
    typical_cost: float | None = None


def log_uniform(rng, low, high):
    return float(np.exp(rng.uniform(np.log(low), np.log(high))))


def pick(rng, *choices):
    return choices[rng.integers(len(choices))]


def softmax_weights(rng, size):
    weights = np.exp(pick(rng, 0.1, 0.5, 1.0, 2.0) * rng.normal(size=size))
    return weights / weights.sum()


def _dimension(rng):
    return pick(rng, 1, 2, 2, 2, 3, 3, 5, 8, 16, 32, 64)


def _mixture(rng, labels_x, labels_y, count):
    dimension = _dimension(rng)
    centres = rng.normal(size=(count, dimension)) * log_uniform(rng, 2, 70)
    drift = rng.normal(size=(count, dimension)) * pick(rng, 0, 0, 0.3, 1)
    x = centres[labels_x] + rng.normal(size=(len(labels_x), dimension))
    y = (centres + drift)[labels_y] + rng.normal(size=(len(labels_y), dimension))
    scale = pick(rng, 1, 1, 0.1, 0.01)
    return Data(x=scale * x, y=scale * y, labels=(labels_x, labels_y))


def clusters(rng, n, m):
    """Clusters of equal shares, which the two samples meet exactly, to within a point, or only on average."""
    count = pick(rng, 2, 2, 3, 4, 5, 10, 20)
    if rng.random() < 0.4:
        return _mixture(rng, rng.integers(count, size=n), rng.integers(count, size=m), count)
    m = pick(rng, n, n + 1, m)
    return _mixture(rng, np.arange(n) % count, np.arange(m) % count, count)


def imbalance(rng, n, m):
    count = pick(rng, 2, 3, 5, 10)
    shares_x = log_uniform(rng, 0.02, 0.7) ** np.linspace(0, 1.5, count)
    shares_y = pick(rng, shares_x, shares_x[::-1], np.ones(count))
    labels_x = rng.choice(count, n, p=shares_x / shares_x.sum())
    labels_y = rng.choice(count, m, p=shares_y / shares_y.sum())
    return _mixture(rng, labels_x, labels_y, count)


def blobs(rng, n, m):
    dimension = _dimension(rng)
    sample = pick(rng, rng.random, rng.standard_normal)
    shift = pick(rng, 0, 0.1, 1, 5) * rng.normal(size=dimension)
    return Data(x=sample((n, dimension)), y=sample((m, dimension)) * pick(rng, 1, 1, 0.5, 2) + shift)


def near_copies(rng, n, m):
    """The end of training: x is y plus a little noise."""
    y = pick(rng, blobs, blobs, blobs, clusters)(rng, n, n).x
    partners = pick(rng, np.arange(n), rng.permutation(n))
    noise = log_uniform(rng, 1e-4, 1e-1) * y.std(0).mean()
    return Data(x=y[partners] + noise * rng.normal(size=y.shape), y=y, partners=partners)


def heavy_tails(rng, n, m):
    dimension = _dimension(rng)
    if rng.random() < 0.3:
        sigma = rng.uniform(0.7, 1.5)
        return Data(x=rng.lognormal(0, sigma, (n, dimension)), y=rng.lognormal(0.2, sigma, (m, dimension)))
    freedom = pick(rng, 1.5, 2, 3, 5)
    return Data(x=rng.standard_t(freedom, (n, dimension)), y=rng.standard_t(freedom, (m, dimension)))


def outliers(rng, n, m):
    data = blobs(rng, n, m)
    for cloud in pick(rng, [data.x], [data.y], [data.x, data.y]):
        count = rng.integers(1, 6)
        cloud[:count] += log_uniform(rng, 5, 300) * cloud.std(0) * rng.normal(size=(count, cloud.shape[1]))
    return data


def duplicates(rng, n, m):
    """Resampled or quantised points."""
    data = blobs(rng, n, m)
    if rng.random() < 0.4:
        step = data.x.std() * pick(rng, 0.25, 0.5, 1)
        return Data(x=np.round(data.x / step), y=np.round(data.y / step))
    pool_x = data.x[: pick(rng, 5, 20, n // 2)]
    pool_y = pick(rng, pool_x, data.y[:20], data.y)
    return Data(x=rng.choice(pool_x, n), y=rng.choice(pool_y, m))


def unscaled(rng, n, m):
    """The columns of a table, each with its own unit and origin."""
    dimension = pick(rng, 2, 3, 5, 8, 16, 32)
    units = 10 ** rng.uniform(-2, pick(rng, 1, 2, 3), dimension)
    origins = units * rng.choice([0, 3, 10, 200], dimension)
    shift = pick(rng, 0, 0.3, 1) * rng.normal(size=dimension)
    x = rng.normal(size=(n, dimension))
    y = rng.normal(size=(m, dimension)) + shift
    return Data(x=x * units + origins, y=y * units + origins)


_labelled_digits = cache(datasets.labelled_digits)
_mnist = cache(datasets.mnist)
_rooms = cache(datasets.rooms)


@cache
def _pixels(name):
    from PIL import Image

    return np.asarray(Image.open(datasets.data_folder() / "photos" / name)).reshape(-1, 3)


def _subset(rng, points, count):
    return rng.choice(points, min(count, len(points)), replace=False).astype(np.float64)


def digits(rng, n, m):
    """Digits as 256-dimensional points, or two digits as clouds of weighted pixels."""
    if rng.random() < 0.25:
        first, second = _subset(rng, _mnist(1000), 2)
        x = np.argwhere(first) / 28
        y = np.argwhere(second) / 28
        return Data(x=x, y=y, a=first[first > 0] / first.sum(), b=second[second > 0] / second.sum())
    (mnist, _), (usps, _) = _labelled_digits()
    return Data(x=_subset(rng, mnist, n), y=_subset(rng, pick(rng, usps, usps, mnist), m))


def colours(rng, n, m):
    source = _pixels("autumn_medium.jpg")
    target = _pixels(pick(rng, "comunion_medium.jpg", "comunion_medium.jpg", "autumn_medium.jpg"))
    white = pick(rng, 255, 255, 1)
    return Data(x=_subset(rng, source, n) / white, y=_subset(rng, target, m) / white)


def scans(rng, n, m):
    first, second = _rooms(50_000)
    scale = pick(rng, 1, 30)
    return Data(x=scale * _subset(rng, first, n), y=scale * _subset(rng, pick(rng, second, second, first), m))


def images(rng, n, m):
    """Smooth bumps or sharp shapes on a grid, with or without a background. The second may be almost the first."""
    ndim = pick(rng, 1, 2, 2, 2, 2, 3)
    grid = (max(int(n ** (1 / ndim)), {1: 50, 2: 8, 3: 4}[ndim]),) * ndim
    nodes = np.indices(grid).reshape(ndim, -1).T / grid[0]
    is_sharp = rng.random() < 0.35
    background = pick(rng, 0, 0, 1e-6, 1e-2)

    def image():
        centres = rng.choice(nodes, rng.integers(1, 5))
        distances = cdist(nodes, centres) / rng.uniform(0.05, 0.2, len(centres))
        bumps = distances < 1.5 if is_sharp else np.exp(-(distances**2) / 2)
        values = bumps @ rng.uniform(0.3, 1, len(centres))
        values = np.where(values > 1e-12, values, 0) + background
        return values / values.sum()

    a = image()
    share = pick(rng, 1, 1, 1, 0.1, 0.01)
    return Data(x=nodes, y=nodes, a=a, b=share * image() + (1 - share) * a, grid=grid)


def attention(rng, n, m):
    """Negated scores of queries against keys, to be normalised at a temperature near one."""
    dimension = pick(rng, 16, 32, 64)
    keys = rng.normal(size=(m, dimension))
    queries = rng.normal(size=(n, dimension))
    if rng.random() < 0.5:
        queries = 0.7 * queries + 0.7 * keys[rng.permutation(n) % m]
    scores = queries @ keys.T / np.sqrt(dimension) * log_uniform(rng, 1, 10)
    return Data(M=-scores, typical_cost=float(scores.std()))


def masks(rng, n, m):
    """Costs with forbidden pairs. Some plan is positive on every pair that is allowed."""
    pattern = pick(rng, "random", "band", "classes", "diagonal")
    if pattern in ("classes", "diagonal"):
        m = n
    clouds = blobs(rng, n, m)
    M = cdist(clouds.x, clouds.x if pattern == "diagonal" else clouds.y, "sqeuclidean")
    a = np.full(n, 1 / n)
    b = np.full(m, 1 / m)
    if pattern == "classes":
        labels = rng.integers(pick(rng, 2, 5, 10), size=n)
        allowed = labels[:, None] == labels
    elif pattern == "diagonal":
        allowed = ~np.eye(n, dtype=bool)
    else:
        if rng.random() < 0.4:
            a = softmax_weights(rng, n)
            b = softmax_weights(rng, m)
        # The band holds the north-west corner plan, with room on both sides.
        gaps = np.abs((a.cumsum() - a / 2)[:, None] - (b.cumsum() - b / 2)) - (a[:, None] + b) / 2
        allowed = gaps < rng.uniform(0.03, 0.3) if pattern == "band" else gaps < 0.01
        if pattern == "random":
            allowed |= rng.random((n, m)) < rng.uniform(0.1, 0.9)
    return Data(M=np.where(allowed, M, pick(rng, np.inf, 1e9)), a=a, b=b, typical_cost=float(np.median(M)))


def heavy_bin(rng, n, m):
    """One row takes most of the mass: a dustbin beside a few detections, or one heavy point of a cloud."""
    if rng.random() < 0.4:
        data = blobs(rng, n, m)
        share = pick(rng, 0.5, 0.9, 0.99)
        data.a = np.append(np.full(n - 1, (1 - share) / (n - 1)), share)
        data.b = np.full(m, 1 / m)
        return data
    n, m = 50, max(2 * m, 400) if m < 1000 else m
    M = np.full((n, m), pick(rng, 1e6, 1e9, np.inf))
    for row in M[:-1]:
        row[rng.choice(m, 30, replace=False)] = rng.uniform(0.5, 4.5, 30)
    M[-1] = rng.uniform(0, 0.02, m)
    a = rng.integers(1, 4, n).astype(np.float64)
    a[-1] = m - a[:-1].sum()
    b = np.ones(m)
    if rng.random() < 0.5:
        return Data(M=M.T.copy(), a=b, b=a, typical_cost=2.5)
    return Data(M=M, a=a, b=b, typical_cost=2.5)


# How often each kind is drawn, in per cent.
SHARES = {
    clusters: 15,
    imbalance: 7,
    blobs: 4,
    near_copies: 13,
    heavy_tails: 6,
    outliers: 6,
    duplicates: 5,
    unscaled: 6,
    digits: 5,
    colours: 5,
    scans: 5,
    images: 7,
    attention: 6,
    masks: 6,
    heavy_bin: 4,
}
REAL_KINDS = (digits, colours, scans)
