"""Spherical waves in a design. The field `near_field` is declared with its setting."""

from collections.abc import Mapping
from typing import Any

from ..link.module import LinkModule
from .feature import Feature, Summary


class NearFieldFeature(Feature):
    plain: Mapping[str, Any] = {"near_field": False}

    def facts(self, model: LinkModule) -> dict[str, Any]:
        return {"near_field": bool(model.stack.near_field)}

    def words(self, facts: Summary) -> str:
        return " with spherical waves" if facts["near_field"] else " with plane waves"
