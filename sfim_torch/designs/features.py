"""The optional parts of a link. A new one is a `Feature` in a file of its own, and an entry here."""

from .cells import CellFeature
from .feature import Feature
from .links import LinkFeature
from .models import ModelFeature
from .near_field import NearFieldFeature
from .subcarriers import SubcarrierFeature
from .targets import TargetFeature

FEATURES: tuple[Feature, ...] = (
    LinkFeature(),
    ModelFeature(),
    SubcarrierFeature(),
    NearFieldFeature(),
    TargetFeature(),
    CellFeature(),
)
