"""The matrix of distances between digits, each a cloud of its inked pixels, and the nearest neighbours in it."""

import matplotlib.pyplot as plt
import torch
from common import command_line, save
from sklearn.datasets import load_digits

import torchot

arguments = command_line(__doc__, "neighbours.png").parse_args()
digits, count = load_digits(), 20 if arguments.small else 500
labels, order = torch.tensor(digits.target[:count]).sort()
images = torch.tensor(digits.images[:count], dtype=torch.float32)[order]

clouds = [image.nonzero() / 8 for image in images]
weights = [image[image > 0] / image.sum() for image in images]
distances = torchot.pairwise(clouds, weights_x=weights, reg=2e-3, debias=True, verbose=True)
closest = (distances + torch.eye(count) * distances.max()).topk(7, largest=False).indices
accuracy = (labels[closest[:, 0]] == labels).float().mean()

figure, (left, right) = plt.subplots(1, 2, figsize=(9, 4.5), layout="tight")
left.imshow(distances.sqrt(), cmap="magma")
left.set(title="distances, sorted by digit", xticks=[], yticks=[])
rows = torch.cat([torch.arange(count)[:, None], closest], 1)[:: count // 10]
right.imshow(images[rows].transpose(1, 2).reshape(80, 64), cmap="gray_r")
right.axvline(7.5, color="tab:red")
right.set(title=f"neighbours: the first is right for {accuracy:.1%}", xticks=[], yticks=[])
save(figure, arguments.output)
