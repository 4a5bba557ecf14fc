"""Write docs/settings.md from the settings' declarations and docstrings. `make docs` runs this."""

import inspect
import re
import textwrap
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import sfim_torch as sfim
from sfim_torch.settings import choices, schema
from sfim_torch.settings.composing import train_settings
from sfim_torch.settings.overrides import GROUPS, flattened, spelt

PAGE = Path(__file__).parents[1] / "docs/settings.md"
HEAD = """\
<!-- scripts/settings_page.py writes this page from the source. -->

# Settings

Every command takes Hydra overrides, `key=value`. Quote lists for the shell, as in `'shared=[offsets]'`. `--help` shows
examples and the current values, and `--version` the release. Lengths are in wavelengths unless a name says otherwise.
`none` or `null` unsets a value. Paths stay as typed, except that under `-m` a comma separates them. Settings may also
come [from a file](running.md#settings-in-a-file).
"""
# The heading, the prefix of its keys, the classes whose docstrings explain them, and the choice that has them.
OF_TRAIN: list[tuple[str, str, list[type], str]] = [
    ("[The stack](model.md)", "stack.", [schema.StackSettings], ""),
    ("[The link](links.md)", "link.", [schema.LinkSettings], ""),
    ("[Each user's end](ends.md)", "user.", [schema.UserSettings], ""),
    ("[Physics](coupling.md)", "physics.", [schema.PhysicsSettings], ""),
    ("[Drops](channels.md)", "drops.", [schema.DropSource, schema.DropSettings], ""),
    ("`fading=multipath`", "fading.", [sfim.Multipath], ""),
    ("`fading=rayleigh`", "fading.", [sfim.CorrelatedRayleigh], "fading=rayleigh"),
    ("`fading=shared_paths`", "fading.", [sfim.SharedPaths], "fading=shared_paths"),
    ("[Hardware](hardware.md)", "hardware.", [sfim.Hardware], ""),
    ("[Errors to train under](hardware.md#errors)", "errors.", [sfim.Impairments], ""),
    ("[Shared blocks](hardware.md#shared-designs)", "training.", [schema.SharedTrainingSettings], ""),
    ("[The objective](hardware.md#objectives)", "objective.", [choices.ObjectiveSettings], ""),
    ("`objective=energy_efficiency`", "objective.", [sfim.EnergyEfficiency], "objective=energy_efficiency"),
    ("[Sensing](links.md#sensing)", "sensing.", [sfim.Sensing], ""),
    ("[Pilots](pilots.md)", "pilots.", [schema.PilotSettings], ""),
    ("[Moving users](pilots.md#moving-users)", "mobility.", [sfim.Mobility], ""),
    ("`solver=search`", "solver.", [sfim.Search], ""),
    ("`solver=adam`", "solver.", [sfim.Adam], "solver=adam"),
    ("`solver=paper`", "solver.", [sfim.Paper], "solver=paper"),
    ("Lightning", "trainer.", [schema.TrainerSettings], ""),
]


def shown(value: Any) -> str:
    if isinstance(value, float):
        return f"{value:g}"
    if isinstance(value, list):
        return f"[{','.join(map(shown, value))}]"
    return "none" if value is None else spelt(value).strip("'")


def introduction(kind: type) -> str:
    """Its docstring from the second sentence on, without the attributes."""
    text = inspect.cleandoc(kind.__doc__ or "").partition("\n\nAttributes:")[0].partition(". ")[2]
    return "".join(textwrap.fill(part, 120, break_on_hyphens=False) + "\n\n" for part in text.split("\n\n") if part)


def table(prefix: str, kinds: list[type], defaults: dict[str, Any]) -> Iterator[str]:
    yield "| Key | Default | Meaning |\n|---|---|---|"
    for kind in kinds:
        attributes = inspect.cleandoc(kind.__doc__ or "").partition("Attributes:")[2]
        for names, meaning in re.findall(r"^    (\w[\w, ]*): (.*(?:\n {8}.*)*)", attributes, re.MULTILINE):
            keys = [prefix + name for name in names.split(", ")]
            values = ", ".join(shown(defaults[key]) for key in keys)
            yield f"| {', '.join(f'`{key}`' for key in keys)} | {values} | {' '.join(meaning.split())} |"
    yield ""


def declared(kind: Any, prefix: str = "", **others: Any) -> dict[str, Any]:
    fields = kind.model_fields.items()
    return {prefix + name: "required" if field.is_required() else field.default for name, field in fields} | others


def of_train(choice: str) -> dict[str, Any]:
    values = flattened(train_settings(choice.split()).model_dump())
    return values | {group: values[f"{group}.name"] for group in GROUPS} | {"out": "`runs/<time>`"}


def page() -> str:
    lines = [HEAD, "## sfim-train\n", *table("", [schema.TrainSettings], of_train(""))]
    for heading, prefix, kinds, choice in OF_TRAIN:
        lines += [f"### {heading}\n", introduction(kinds[0]) * (prefix == "trainer.")]
        lines += table(prefix, kinds, of_train(choice))
    lines += ["## sfim-eval\n", introduction(schema.EvalSettings)]
    lines += table("", [schema.EvalSettings], declared(schema.EvalSettings, out="`runs/eval_<time>`"))
    of_errors = declared(schema.RobustnessSettings, "errors.")
    lines += table("errors.", [sfim.Impairments, schema.RobustnessSettings], of_errors)
    lines += ["## sfim-export\n", *table("", [schema.ExportSettings], declared(schema.ExportSettings, overwrite=False))]
    lines += ["## sfim-figures\n", introduction(schema.FiguresSettings)]
    lines += table("", [schema.FiguresSettings], {"out": "figures", "quick": False, "figure": "the paper's five"})
    lines += ["### The keys of a figure\n", "They follow `figure.<name>.`, and each figure's file sets some of them.\n"]
    lines += table("", [schema.FigureSettings], declared(schema.FigureSettings))
    return re.sub(r"\n{3,}", "\n\n", "\n".join(lines))


if __name__ == "__main__":
    PAGE.write_text(page(), encoding="utf-8")
