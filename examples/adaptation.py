"""Labelled source samples are carried onto a rotated, unlabelled target, where a nearest neighbour then works."""

import matplotlib.pyplot as plt
import numpy as np
from common import command_line, save
from sklearn.datasets import make_moons
from sklearn.neighbors import KNeighborsClassifier

import torchot

arguments = command_line(__doc__, "adaptation.png").parse_args()
count, angle = 40 if arguments.small else 400, np.radians(35)
(Xs, ys), (Xt, yt) = (make_moons(count, noise=0.07, random_state=seed) for seed in (0, 1))
Xt = Xt @ np.array([[np.cos(angle), np.sin(angle)], [-np.sin(angle), np.cos(angle)]]) + [0.8, 0.3]
few_labels = np.where(np.arange(count) % 4 == 0, yt, -1)

mappings = {
    "exact": torchot.da.OTMapping().fit(Xs, ys, Xt),
    "group lasso": torchot.da.OTMapping(count / 2, reg_type=torchot.GroupLasso(None, 4 / count), tol=1e-3).fit(
        Xs, ys, Xt
    ),
    "a quarter labelled": torchot.da.OTMapping(0.02).fit(Xs, ys, Xt, few_labels),
}
moved = {"no adaptation": Xs} | {name: mapping.transform(Xs).numpy() for name, mapping in mappings.items()}

figure, axes = plt.subplots(1, len(moved), figsize=(14, 3.2), layout="tight", sharex=True, sharey=True)
for axis, (name, points) in zip(axes, moved.items(), strict=True):
    accuracy = KNeighborsClassifier(1).fit(points, ys).score(Xt, yt)
    axis.scatter(*Xt.T, s=8, color="0.75")
    axis.scatter(*points.T, s=8, c=ys, cmap="coolwarm")
    axis.set(title=f"{name}: {accuracy:.0%}", xticks=[], yticks=[])
save(figure, arguments.output)
