"""The public data sets of the benchmarks, read from the folder that TORCHOT_DATA names."""

import gzip
import os
from pathlib import Path

import numpy as np


def data_folder() -> Path:
    folder = os.environ.get("TORCHOT_DATA")
    if not folder or not Path(folder).is_dir():
        raise SystemExit("Set TORCHOT_DATA to the data folder described in docs/benchmarks.md.")
    return Path(folder)


def digits(n_mnist: int, n_usps: int) -> tuple[np.ndarray, np.ndarray]:
    """MNIST and USPS digits as 256-dimensional points, sampled across all classes."""
    archive = np.load(data_folder() / "usps" / "USPS_vs_MNIST.npz")
    rng = np.random.default_rng(0)
    mnist, usps = (rng.permutation(archive[name]) for name in ("X_mnist", "X_usps"))
    return mnist[:n_mnist].astype(np.float64), usps[:n_usps].astype(np.float64)


def digit_clouds(count: int) -> list[tuple[np.ndarray, np.ndarray]]:
    """MNIST digits as their non-zero pixels in the unit square, weighted by brightness."""
    with gzip.open(data_folder() / "mnist" / "t10k-images-idx3-ubyte.gz") as file:
        images = np.frombuffer(file.read(), np.uint8, offset=16).reshape(-1, 28, 28)[:count]
    return [(np.argwhere(image) / 28, image[image > 0] / image.sum()) for image in images]


def rooms(count: int) -> tuple[np.ndarray, np.ndarray]:
    """Two laser scans without duplicates, shuffled, in a box whose longest side is 1."""
    rng = np.random.default_rng(0)
    files = (data_folder() / "rooms" / f"room_scan{k}.npy" for k in (1, 2))
    first, second = (rng.permutation(np.unique(np.load(file), axis=0)) for file in files)
    side = float(np.ptp(np.concatenate([first, second]), axis=0).max())
    return first[:count].astype(np.float64) / side, second[:count].astype(np.float64) / side


def squared_distances(x: np.ndarray, y: np.ndarray) -> np.ndarray:
    return np.maximum((x**2).sum(1)[:, None] + (y**2).sum(1) - 2 * x @ y.T, 0)


def dotmark(name: str, side: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The cost matrix and the normalised weights of images 1001 and 1002 of a DOTmark class."""
    files = (data_folder() / "dotmark" / name / f"data{side}_{k}.csv" for k in (1001, 1002))
    a, b = (np.loadtxt(file, delimiter=",").ravel() for file in files)
    pixels = np.indices((side, side)).reshape(2, -1).T / side
    return squared_distances(pixels, pixels), a / a.sum(), b / b.sum()
