"""The public LightningModule: a link, and checkpoints that hold all it takes to rebuild it."""

import inspect
from contextlib import suppress
from typing import Any

import torch
from lightning.pytorch import LightningModule

from ..arguments import checked_argument
from ..designs.capture import is_storable, unrated_design
from ..designs.design import Design
from ..designs.storing import as_array, differing_fields
from ..drops.drops import OPTIONAL_FIELDS, Drops
from ..exceptions import SfimError, one_line, require, warn
from ..link.module import LinkModule
from ..solutions.solution import Solution
from ..solvers.job import random_start
from ..system import System
from ..variables.view import Variables

# It refuses a call on an instance, which would not be changed by it.
_LightningsClassMethod: Any = type(inspect.getattr_static(LightningModule, "load_from_checkpoint"))


class SfimModule(LightningModule):
    """A link or a `System` as a LightningModule. It is the `pl_module` that callbacks see in `sfim-train`.

    `SfimModule.load_from_checkpoint(path)` needs no arguments for a link, and `model=` for a system. To train one
    with a `Trainer` of your own, subclass it and define `training_step` and `configure_optimizers`.

    Attributes:
        model: the link or the system. In a run it holds the batch that was finished last, and at the end all drops.
        design: the finished run's design, as it was stored; else None.
        solution: likewise, for a system.
    """

    model: Any

    def __init__(self, model: LinkModule | System | None = None) -> None:
        super().__init__()
        self.design: Design | None = None
        self.solution: Solution | None = None
        if model is not None:
            self.model = checked_argument("model", model, System | LinkModule)

    def forward(self, drops: Any, *, variables: Variables | None = None) -> Any:
        """A link's rates [D, K] in bit/s/Hz, or a system's quantities.

        It takes `drops` and `variables` as its model does.
        """
        require(hasattr(self, "model"), "this SfimModule has no model; write SfimModule(model)")
        return self.model(drops) if variables is None else self.model(drops, variables=variables)

    @_LightningsClassMethod
    def load_from_checkpoint(cls: Any, checkpoint_path: Any, *arguments: Any, **options: Any) -> Any:
        """As Lightning's. A model that the checkpoint cannot describe must be given as `model=`."""
        try:
            return super().load_from_checkpoint(checkpoint_path, *arguments, **options)
        except Exception as error:
            if isinstance(error, SfimError) or str(checkpoint_path).endswith(".ckpt"):
                raise
            advice = "a run's is checkpoints/last.ckpt in its folder, and load_design opens a design"
            raise SfimError(f"{checkpoint_path} does not load as a checkpoint ({one_line(error)}); {advice}") from error

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        """Describe the model as a design for one made-up drop; the state dictionary has its variables."""
        if isinstance(self.model, System):
            checkpoint["system"] = type(self.model).__name__
            return
        ones = torch.ones(1, self.model.users, 1, dtype=torch.float64, device="cpu")
        gain = ones / self.model.as_link().scale  # a signal as strong as the noise, so that a change shows in the rates
        drop = Drops(gain, ones, ones, **dict.fromkeys(OPTIONAL_FIELDS, 0 * ones))  # type: ignore[arg-type]
        mark = {} if is_storable(self.model, drop) else {"custom_model": 1}
        checkpoint["template"] = dict(unrated_design(self.model, random_start(self.model, 0, [0]), drop, mark))

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        if "system" in checkpoint or "solution" in checkpoint:
            require(
                isinstance(getattr(self, "model", None), System),
                "this checkpoint is a system's, whose code a file cannot hold. Build the system, and pass model=... to "
                "load_from_checkpoint; or read a finished run's result with load_solution",
            )
            stored = checkpoint.get("solution")
            self.solution = Solution({name: as_array(value) for name, value in stored.items()}) if stored else None
            return
        self.design = Design(checkpoint["design"]) if "design" in checkpoint else None
        described = Design(checkpoint["template"]) if "template" in checkpoint else self.design
        if hasattr(self, "model"):
            require(not (described and isinstance(self.model, System)), "this checkpoint is a link's, not a system's")
            with suppress(SfimError):  # a design cannot describe every model
                if described and (names := differing_fields(self.model, described.described_model())):
                    warn(f"this module keeps its own model, which differs from the checkpoint's in {', '.join(names)}")
            return
        if described is None:
            raise SfimError(
                "this checkpoint does not describe its model: release 0.1.0 did so only for a finished run. "
                "Continue the run with resume=true, or pass model=... to load_from_checkpoint"
            )
        self.model = described.described_model()
        saved = {name for name in checkpoint["state_dict"] if name.startswith("model.")}
        require(
            not described.get("custom_model") and saved <= set(self.state_dict()),
            "this checkpoint's model cannot be recomputed: it has a hook, subclass or change of yours that a file "
            "cannot hold, such as a cell in only one layer. Build it, and pass model=... to load_from_checkpoint",
        )
        self.to(checkpoint["state_dict"]["model.transmitter.weights"].dtype)
