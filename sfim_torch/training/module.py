"""The public LightningModule: a link, and checkpoints that hold all it takes to rebuild it."""

from typing import Any

import torch
from lightning.pytorch import LightningModule
from torch import Tensor

from ..designs.capture import unrated_design
from ..designs.design import Design
from ..drops.drops import OPTIONAL_FIELDS, Drops
from ..exceptions import require
from ..link.module import LinkModule, require_model
from ..solvers.job import random_start
from ..variables.view import Variables


class SfimModule(LightningModule):
    """A `Downlink` as a LightningModule. It is the `pl_module` that callbacks see in `sfim-train`.

    `SfimModule.load_from_checkpoint(path)` needs no arguments. To train one with a `Trainer` of your own,
    subclass it and define `training_step` and `configure_optimizers`.

    Attributes:
        model: the link. In a run it holds the batch that was finished last, and at the end all drops.
        design: the finished run's design, as it was stored; else None.
    """

    model: LinkModule

    def __init__(self, model: LinkModule | None = None) -> None:
        super().__init__()
        self.design: Design | None = None
        if model is not None:
            require_model(model)
            self.model = model

    def forward(self, drops: Drops, *, variables: Variables | None = None) -> Tensor:
        """[D, K] rates in bit/s/Hz."""
        return self.model(drops) if variables is None else self.model(drops, variables=variables)

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        """Describe the model as a design for one made-up drop; the state dictionary has its variables."""
        nothing = torch.zeros(1, self.model.users, 1, device="cpu")
        drop = Drops(nothing, nothing, nothing, **dict.fromkeys(OPTIONAL_FIELDS, nothing))  # type: ignore[arg-type]
        template = unrated_design(self.model, random_start(self.model, 0, [0]), drop, {})
        checkpoint["template"] = dict(template)

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        self.design = Design(checkpoint["design"]) if "design" in checkpoint else None
        weights = checkpoint["state_dict"]["model.transmitter.weights"]
        if not hasattr(self, "model"):
            require(
                self.design or "template" in checkpoint,
                "this checkpoint does not describe its model: release 0.1.0 did so only for a finished run. "
                "Continue the run with resume=true, or pass model=... to load_from_checkpoint",
            )
            self.model = (self.design or Design(checkpoint["template"])).model(rows=slice(1))
            self.to(weights.dtype)
