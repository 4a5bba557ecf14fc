"""A classifier: a sample sets the field on a stack's inputs, and the probe with the most power names its class."""

import math
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import cross_entropy

import sfim_torch as sfim

_SHARPNESS = 3.0  # the training takes a class's probability to go as its probe's power to this power


def made_up_task(random: np.random.Generator, count: int = 600) -> tuple[Tensor, Tensor]:
    """Noisy 4×4 pictures of four classes: a row, a column, or one of the two diagonals."""
    row = np.outer([0, 1, 0, 0], np.ones(4))
    shapes = np.stack([row, row.T, np.eye(4), np.eye(4)[::-1]]).reshape(4, 16)
    labels = random.integers(4, size=count)
    return torch.from_numpy(shapes[labels] + random.normal(0, 0.5, (count, 16))), torch.from_numpy(labels)


def linear_accuracy(fields: Tensor, labels: Tensor, tests: int) -> Tensor:
    """That of a logistic regression without noise, on the first `tests` samples. It is trained on the others."""
    features = torch.view_as_real(fields).flatten(1) * math.sqrt(fields.shape[1])
    features = torch.cat([features, features.new_ones(len(features), 1)], 1)
    weights = features.new_zeros(features.shape[1], int(labels.max()) + 1, requires_grad=True)
    optimizer = torch.optim.LBFGS([weights], max_iter=200, line_search_fn="strong_wolfe")

    def loss() -> Tensor:
        optimizer.zero_grad()
        value = cross_entropy(features[tests:] @ weights, labels[tests:], reduction="sum") + weights.square().sum() / 2
        value.backward()
        return value

    optimizer.step(loss)
    return ((features[:tests] @ weights).argmax(1) == labels[:tests]).double().mean()


class Classifier(sfim.System):
    """All samples share the phases and offsets. A drop is one random split of them, into training and test samples.

    Args:
        inputs, labels: [samples, ...] real or complex, and [samples]. Each sample is scaled to the same power.
        file: a `.npz`, `.mat` or `.pt` file with those two arrays. With neither, the task is `made_up_task`.
        snr_db: a sample's power, over the noise at a probe.
        test_share: of the samples, which are kept out of the training.
    """

    def __init__(
        self,
        setup: sfim.Setup | None = None,
        inputs: Any = None,
        labels: Any = None,
        file: str | None = None,
        snr_db: float = 40.0,
        test_share: float = 0.3,
    ) -> None:
        super().__init__()
        setup = setup or sfim.Setup(["system=classifier"])
        if file is not None:
            arrays = sfim.load_arrays(file)
            if not {"inputs", "labels"} <= set(arrays):
                raise sfim.SfimError(f"{file} needs the arrays inputs and labels, and has {', '.join(arrays)}")
            inputs = arrays["inputs"]
            labels = arrays["labels"]
        elif inputs is None and labels is None:
            inputs, labels = made_up_task(np.random.default_rng(0))
        inputs = np.asarray(inputs)
        if np.squeeze(labels).ndim != 1:
            raise sfim.SfimError(f"labels must have one class for each sample, not the shape {list(np.shape(labels))}")
        names, classes = np.unique(np.asarray(labels).reshape(-1), return_inverse=True)
        if inputs.ndim < 2 or len(inputs) != len(classes) or inputs.dtype.kind not in "biufc":
            raise sfim.SfimError(f"inputs must be numbers [samples, ...] with a label each, not {list(inputs.shape)}")
        self.tests = round(test_share * len(classes))
        if not (np.isfinite(inputs).all() and 2 <= len(names) <= len(classes) / 2 and 0 < self.tests < len(classes)):
            raise sfim.SfimError("it needs finite inputs, two or more classes that recur, and samples to test")
        fields = torch.from_numpy(inputs.reshape(len(inputs), -1).astype(complex))
        self.fields = fields / fields.norm(dim=1, keepdim=True).clamp(min=1e-300)
        self.labels = torch.from_numpy(classes)
        self.classes = len(names)
        self.amplitude = 10 ** (snr_db / 20)
        geometry = setup.geometry(antenna_grid=_grid_for(fields.shape[1]))
        if not geometry.layers or geometry.gaps[-1] <= geometry.max_offset:
            raise sfim.SfimError("it needs layers, and a last gap beyond stack.max_offset")
        self.stack = setup.stack(geometry)
        if self.stack.physics != "diffraction":
            raise sfim.SfimError("it needs physics.model=diffraction")
        of_probes = setup.geometry(antenna_grid=_grid_for(self.classes), antenna_spacing=1.0)
        probes = of_probes.antenna_points(geometry.gaps[-1])
        probes[:, ::2] += geometry.antenna_xz.mean(0) - probes[:, ::2].mean(0)  # on the stack's axis
        self.to_probes = sfim.Hop(geometry.atom_points(), probes[: self.classes], area=geometry.atom_area)

    def sample(self, count: int, seed: int) -> dict[str, Tensor]:
        """Each drop has the samples in an order of its own, with the test samples first, and its noise."""
        drops = [self._split(np.random.default_rng([seed, drop])) for drop in range(count)]
        return {name: torch.stack([drop[name] for drop in drops]) for name in drops[0]}

    def _split(self, random: np.random.Generator) -> dict[str, Tensor]:
        order = torch.from_numpy(random.permutation(len(self.labels)))
        noise = torch.from_numpy(random.normal(0, math.sqrt(0.5), (len(order), self.classes, 2)))
        return {
            "fields": self.fields[order].to(torch.complex64),
            "labels": self.labels[order],
            "noise": torch.view_as_complex(noise.float()),
            "linear_accuracy": linear_accuracy(self.fields[order], self.labels[order], self.tests),
        }

    def forward(self, data: dict[str, Tensor]) -> dict[str, Tensor]:
        phase = next(iter(self.stack)).phase
        sizes = (data["fields"].shape[2], self.stack.geometry.antennas)
        last = self.stack.waves(torch.eye(*sizes, dtype=phase.dtype.to_complex(), device=phase.device)[None])[-1]
        transfer = self.to_probes(last.field, last.offset)  # [D, inputs, classes]
        heard = self.amplitude * data["fields"].to(transfer.dtype) @ transfer + data["noise"]
        power = torch.view_as_real(heard).square().sum(3)  # [D, samples, classes]
        losses = cross_entropy(_SHARPNESS * power.log1p().mT, data["labels"], reduction="none")
        is_right = (power.argmax(2) == data["labels"]).to(power.dtype)
        return {
            "value": -losses[:, self.tests :].mean(1),
            "accuracy": is_right[:, : self.tests].mean(1),
            "linear_accuracy": data["linear_accuracy"],
            "training_accuracy": is_right[:, self.tests :].mean(1),
        }


def _grid_for(count: int) -> tuple[int, int]:
    """The smallest nearly square grid that holds `count` points."""
    columns = math.ceil(math.sqrt(count))
    return columns, math.ceil(count / columns)
