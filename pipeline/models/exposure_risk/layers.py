"""The two-path network in torch, and its training: section 4.3 and Table 3 of Ko et al. (2025).

Their paper is doi:10.3390/app15189884. This is the only module that imports torch.
"""

import copy
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor, nn

from roadrisk.pipeline.models.graph_builder import GraphBuilder
from roadrisk.schemas.errors import ModelFitError

_DROPOUT = 0.3
_LEARNING_RATE = 0.001
_EPOCHS = 200
_PATIENCE = 10
# An epoch of a large table is cut short, and a small table's is repeated, so that patience means the same for both.
_STEPS_PER_EPOCH = 25
_ONE_AT_A_TIME = threading.Lock()

Loss = Callable[[Tensor, Tensor], Tensor]
Matrix = NDArray[np.float32]


class _Dropout(nn.Module):
    """As `nn.Dropout`, whose Bernoulli sampler takes half of the training time on a CPU."""

    def forward(self, values: Tensor) -> Tensor:
        return values * (torch.rand_like(values) >= _DROPOUT) / (1 - _DROPOUT) if self.training else values


class TwoPaths(nn.Module):
    """Continuous and categorical inputs each pass through a path of their own. The output is linear."""

    def __init__(self, widths: list[int]) -> None:
        super().__init__()
        self.widths = widths
        self.paths = nn.ModuleList(
            nn.Sequential(nn.Linear(width, 128), nn.ReLU(), nn.BatchNorm1d(128), _Dropout()) for width in widths
        )
        self.merged = nn.Sequential(
            nn.Linear(128 * len(widths), 64), nn.ReLU(), _Dropout(), nn.Linear(64, 32), nn.ReLU(), nn.Linear(32, 1)
        )
        # Training starts from a constant prediction, so an early stop leaves no noise behind.
        nn.init.zeros_(self.merged[-1].weight)
        nn.init.zeros_(self.merged[-1].bias)

    def forward(self, inputs: Tensor) -> Tensor:
        parts = inputs.split(self.widths, dim=1)
        return self.merged(torch.cat([path(part) for path, part in zip(self.paths, parts, strict=True)], 1))[:, 0]

    def predict(self, inputs: Matrix) -> NDArray[np.float64]:
        with _repeatable(), torch.no_grad():
            return torch.cat([self(batch) for batch in torch.tensor(inputs).split(4096)]).double().numpy()

    def add_to(self, builder: GraphBuilder, inputs: str) -> str:
        """The same forward pass in a graph, from shape [rows, inputs] to [rows]."""
        edges = np.cumsum([0, *self.widths])
        paths = []
        for path, start, end in zip(self.paths, edges, edges[1:], strict=False):
            part = builder.op("Gather", inputs, builder.constant(np.arange(start, end), np.int64), axis=1)
            paths.append(_add_layers(builder, path, part))
        merged = _add_layers(builder, self.merged, builder.op("Concat", *paths, axis=1))
        return builder.op("Squeeze", merged, builder.constant([1], np.int64))


def negative_binomial_loss(k: float) -> Loss:
    """Minus `likelihoods.negative_binomial`, less its constant, in torch so that it can be differentiated.

    Targets are the count and the logarithm of its baseline mean. A test holds the two likelihoods together.
    """

    def loss(output: Tensor, targets: Tensor) -> Tensor:
        counts, ln_mean = targets[:, 0], output + targets[:, 1]
        return ((counts + 1 / k) * nn.functional.softplus(ln_mean + np.log(k)) - counts * ln_mean).mean()

    return loss


def huber_loss(centre: float, scale: float) -> Loss:
    """Huber's loss of ReLU(centre + scale x output). A slight leak lets a dead output recover."""

    def loss(output: Tensor, targets: Tensor) -> Tensor:
        return nn.functional.huber_loss(nn.functional.leaky_relu(centre + scale * output), targets[:, 0])

    return loss


def train(
    inputs: Matrix,
    widths: list[int],
    targets: NDArray[np.float64],
    loss: Loss,
    held_out: NDArray[np.bool_],
    *,
    batch_rows: int,
    most_steps: int,
) -> TwoPaths:
    """Adam, keeping the weights of the epoch with the least loss on the held-out rows."""
    (learning, learning_targets), (judging, judging_targets) = (
        (torch.tensor(inputs[rows]), torch.tensor(targets[rows], dtype=torch.float32)) for rows in (~held_out, held_out)
    )
    with _repeatable():
        network = TwoPaths(widths)
        optimiser = torch.optim.Adam(network.parameters(), lr=_LEARNING_RATE, fused=True)
        batches = _batches(len(learning), batch_rows)
        least, best, best_epoch = np.inf, None, 0
        for epoch in range(min(_EPOCHS, most_steps // _STEPS_PER_EPOCH)):
            network.train()
            for _ in range(_STEPS_PER_EPOCH):
                rows = next(batches)
                optimiser.zero_grad()
                loss(network(learning[rows]), learning_targets[rows]).backward()
                optimiser.step()
            network.eval()
            with torch.no_grad():
                judged = float(loss(network(judging), judging_targets))
            if judged < least:
                least, best, best_epoch = judged, copy.deepcopy(network), epoch
            elif epoch - best_epoch >= _PATIENCE:
                break
    if best is None:
        raise ModelFitError("The network's loss is not finite.")
    return best


def _batches(rows: int, batch_rows: int) -> Iterator[Tensor]:
    """Shuffled batches of equal size, without end."""
    size = min(rows, batch_rows)
    while True:
        yield from torch.randperm(rows)[: rows - rows % size].split(size)


@contextmanager
def _repeatable() -> Iterator[None]:
    """One thread and a fixed seed, leaving the caller's own settings as they were."""
    with _ONE_AT_A_TIME, torch.random.fork_rng(devices=[]):
        threads = torch.get_num_threads()
        torch.set_num_threads(1)
        torch.default_generator.manual_seed(0)
        try:
            yield
        finally:
            torch.set_num_threads(threads)


def _add_layers(builder: GraphBuilder, layers: nn.Sequential, values: str) -> str:
    def constants(*tensors: Tensor) -> list[str]:
        return [builder.constant(tensor.detach().numpy()) for tensor in tensors]

    for layer in layers:
        if isinstance(layer, nn.Linear):
            values = builder.op("Gemm", values, *constants(layer.weight, layer.bias), transB=1)
        elif isinstance(layer, nn.ReLU):
            values = builder.op("Relu", values)
        elif isinstance(layer, nn.BatchNorm1d):
            statistics = constants(layer.weight, layer.bias, layer.running_mean, layer.running_var)
            values = builder.op("BatchNormalization", values, *statistics, epsilon=layer.eps)
    return values
