"""Hydra configuration, installed as ``sfim_torch.conf``. Importing it gives Hydra the defaults of the schema."""

from hydra.core.config_store import ConfigStore
from omegaconf import OmegaConf

from sfim_torch.settings.declaring import settings_of
from sfim_torch.settings.schema import EvalSettings, TrainSettings

for _name, _schema in (("train_defaults", TrainSettings), ("eval_defaults", EvalSettings)):
    _defaults = OmegaConf.create()
    for _setting in settings_of(_schema):
        if _setting.key != "objective":  # it is a choice
            OmegaConf.update(_defaults, _setting.key, _setting.default)
    ConfigStore.instance().store(name=_name, node=_defaults, package="_global_")
