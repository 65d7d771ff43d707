"""``python -m benchmarks.adaptation``: Office-Caltech beside POT, and MNIST to USPS with the joint loss.

Every setting below was fixed beforehand from the scale of the costs. None was chosen on a target label.
"""

import itertools
import warnings
from functools import partial
from typing import Any

import numpy as np
import ot
import torch
from torch import Tensor, nn

import torchot
from benchmarks import datasets
from benchmarks.judge import as_array
from benchmarks.race import seconds

_ENTROPIC_REG = 0.02  # the median cost is scaled to 1


def _accuracy(source: Any, ys: np.ndarray, target: np.ndarray, yt: np.ndarray) -> float:
    return 100 * float((ys[datasets.squared_distances(target, as_array(source)).argmin(1)] == yt).mean())


def _ours(kind: str, Xs: np.ndarray, ys: np.ndarray, Xt: np.ndarray) -> Tensor:
    # Under L2, a row's partners lie within reg / n of its best, as those of the entropic plan lie within a few reg.
    groups = torchot.GroupLasso(None, 0.1 / len(Xs))
    options: dict[str, Any] = {
        "exact": {},
        "entropic": {"reg": _ENTROPIC_REG},
        "group lasso": {"reg": 25 * _ENTROPIC_REG * len(Xs), "reg_type": groups, "tol": 1e-3},
    }[kind]
    return torchot.da.OTMapping(**options).fit(Xs, ys, Xt).transform(Xs)


def _pots(kind: str, Xs: np.ndarray, ys: np.ndarray, Xt: np.ndarray) -> np.ndarray:
    transport = {
        "exact": partial(ot.da.EMDTransport, max_iter=10**7),
        "entropic": partial(ot.da.SinkhornTransport, _ENTROPIC_REG, "sinkhorn", tol=1e-6 / len(Xt) ** 0.5),
        "group lasso": partial(ot.da.SinkhornL1l2Transport, _ENTROPIC_REG, 0.1),  # entropic, at its default strength
    }[kind]()
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        return transport.fit(Xs=Xs, ys=ys, Xt=Xt).transform(Xs=Xs)


def office_caltech() -> None:
    domains, rows, times = datasets.office_caltech(), [], []
    runs = [
        (kind, name, adapt)
        for kind in ("exact", "entropic", "group lasso")
        for name, adapt in (("", _ours), (", POT", _pots))
    ]
    print(f"| 1-NN, % | none | {' | '.join(kind + name for kind, name, _ in runs)} |\n" + "| --- " * 8 + "|")
    for (first, (Xs, ys)), (second, (Xt, yt)) in itertools.permutations(domains.items(), 2):
        scale = np.median(datasets.squared_distances(Xs, Xt)) ** 0.5
        Xs, Xt = Xs / scale, Xt / scale
        found = [seconds(partial(adapt, kind, Xs, ys, Xt)) for kind, _, adapt in runs]
        rows.append([_accuracy(points, ys, Xt, yt) for points in (Xs, *(moved for _, moved in found))])
        times.append([took for took, _ in found])
        print(f"| {first} → {second} | {' | '.join(f'{x:.1f}' for x in rows[-1])} |", flush=True)
    print(f"| mean | {' | '.join(f'{x:.1f}' for x in np.mean(rows, 0))} |")
    print(f"| seconds for all | | {' | '.join(f'{x:.1f}' for x in np.sum(times, 0))} |")


def _train(seed: int, joint: nn.Module | None, steps: int = 300) -> float:
    """Trains on the source for a third of the steps, and adds the joint loss for the rest."""
    torch.manual_seed(seed)
    (Xs, ys), (Xt, yt) = (
        (torch.tensor(X).float().view(-1, 1, 16, 16), torch.tensor(y)) for X, y in datasets.labelled_digits()
    )
    encoder = nn.Sequential(
        nn.Conv2d(1, 12, 3, 2, 1),
        nn.ReLU(),
        nn.Conv2d(12, 24, 3, 2, 1),
        nn.ReLU(),
        nn.Flatten(),
        nn.Linear(384, 64),
        nn.Tanh(),
    )
    classifier = nn.Linear(64, 10)
    optimiser = torch.optim.Adam([*encoder.parameters(), *classifier.parameters()], 3e-3)
    for step in range(steps):
        chosen = torch.randint(len(Xs), (200,))
        features = encoder(Xs[chosen])
        loss = nn.functional.cross_entropy(classifier(features), ys[chosen])
        if joint is not None and step >= steps // 3:
            others = encoder(Xt[torch.randint(len(Xt), (200,))])
            loss = loss + joint(features, ys[chosen], others, classifier(others))
        optimiser.zero_grad()
        loss.backward()
        optimiser.step()
    return 100 * (classifier(encoder(Xt)).argmax(1) == yt).float().mean().item()


def mnist_to_usps() -> None:
    weights: dict[str, Any] = {"feature_weight": 1 / 64, "label_weight": 0.1}  # both terms are then about 1
    losses = {
        "source only": None,
        "DeepJDOT": torchot.da.JointOTLoss(**weights),
        "JUMBOT": torchot.da.JointOTLoss(0.05, unbalanced=0.5, **weights),
    }
    print("\n| MNIST → USPS, five seeds | accuracy, % |\n| --- | --- |")
    for name, joint in losses.items():
        found = [_train(seed, joint) for seed in range(5)]
        print(f"| {name} | {np.mean(found):.1f} ± {np.std(found):.1f} |", flush=True)


if __name__ == "__main__":
    office_caltech()
    mnist_to_usps()
