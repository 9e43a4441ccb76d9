"""Builds a method, built-in or the user's own, from its name, a preset and the user's settings.

For example, `make_method("gt", {"alpha": "0.01"})` returns gradient tracking with that step size.
"""

from collections.abc import Mapping
from dataclasses import dataclass, fields, replace
from typing import Any

from dpdm_mpi.errors import InputError, spell
from dpdm_mpi.methods.base import Method, Preset, type_name
from dpdm_mpi.options import converted, number, truth
from dpdm_mpi.plugins import load_object

METHODS = {
    "dpdm": "dpdm_mpi.methods.dpdm:DPDM",
    "gdpdm": "dpdm_mpi.methods.dpdm:GDPDM",
    "gdpdm+": "dpdm_mpi.methods.dpdm:GDPDMPlus",
    "dpdm-edge": "dpdm_mpi.methods.edge.method:DPDMEdge",
    "tree-newton": "dpdm_mpi.methods.tree_newton.method:TreeNewton",
    "gt": "dpdm_mpi.methods.baselines.first_order:GradientTracking",
    "extra": "dpdm_mpi.methods.baselines.first_order:EXTRA",
    "nids": "dpdm_mpi.methods.baselines.first_order:NIDS",
    "esom": "dpdm_mpi.methods.baselines.second_order:ESOM",
    "nt": "dpdm_mpi.methods.baselines.second_order:NewtonTracking",
    "dbfgs": "dpdm_mpi.methods.baselines.neighborhood_bfgs:DBFGS",
    "pdqn": "dpdm_mpi.methods.baselines.neighborhood_bfgs:PDQN",
    "dr-lm-dfp": "dpdm_mpi.methods.baselines.damped:DampedDFP",
    "d-lm-bfgs": "dpdm_mpi.methods.baselines.damped:DampedBFGS",
    "admm": "dpdm_mpi.methods.baselines.admm:ADMM",
    "sonata": "dpdm_mpi.methods.baselines.sonata:SONATA",
    "opapc": "dpdm_mpi.methods.baselines.opapc:OPAPC",
    "central-lbfgs": "dpdm_mpi.methods.baselines.central:CentralLBFGS",
    "central-newton": "dpdm_mpi.methods.baselines.central_newton:CentralNewton",
}
# These methods were not checked against their original papers. docs/baselines.md gives the source of each.
RECONSTRUCTED = ("esom", "dbfgs", "pdqn", "dr-lm-dfp", "d-lm-bfgs", "admm", "sonata", "opapc")
_CONVERTERS = {"int": number(int), "float": number(float), "bool": truth}


def method_class(name: str) -> type[Method]:
    """Import the class of a built-in method, or the user's class for a name of the form MODULE:CLASS."""
    if name not in METHODS and ":" not in name:
        raise InputError(f"unknown method {name!r}; choose auto, {', '.join(METHODS)}, or MODULE:CLASS")
    found = load_object(METHODS.get(name, name))
    if not (isinstance(found, type) and issubclass(found, Method) and hasattr(found, "name")):
        raise InputError(f"{name} must be a subclass of dpdm_mpi.Method with a `name`")
    return found


def settings_of(name: str) -> list[str]:
    return [field.name for field in fields(method_class(name))]


def make_method(name: str, given: Mapping[str, Any]) -> Method:
    """Build a method from the settings that the user gave, as values or text. The others keep defaults."""
    kinds = {field.name: type_name(field) for field in fields(method_class(name))}
    values = dict(given)
    for setting, value in given.items():
        if setting not in kinds:
            hint = f"; the limit on iterations is {spell('max_iter')}" if setting == "maxiter" else ""
            takes = ", ".join(map(spell, kinds)) or "no settings"
            raise InputError(f"does not apply to {name}, which takes {takes}{hint}", setting=setting)
        if isinstance(value, str) and kinds[setting] in _CONVERTERS:
            dense = value == "dense" and kinds[setting] == "int"  # `--memory dense` means memory 0.
            values[setting] = 0 if dense else converted(setting, value, _CONVERTERS[kinds[setting]])
    return method_class(name)(**values)


_DPDM_SETTINGS = {
    "alpha",
    "beta",
    "gamma",
    "theta",
    "omega_min",
    "omega_max",
    "r_start",
    "r_decay",
    "rescale",
}


@dataclass(frozen=True)
class MethodChoice:
    """The method that the user asked for, with the settings `given`, before any setting is derived."""

    name: str = "auto"
    given: tuple[tuple[str, Any], ...] = ()
    preset: Preset | None = None
    instance: Method | None = None  # A Python caller may pass an instance in place of a name.

    @classmethod
    def claim(cls, given: dict[str, Any]) -> "MethodChoice":
        """Remove the keyword `method` from `given`, and return the choice that it stands for.

        The settings of a user's own class are removed too, so that they win over options of the same name.
        """
        method = given.pop("method", "auto")
        if isinstance(method, Method):
            return cls(method.name, instance=method)
        if not isinstance(method, str):
            raise InputError("must be a name, or an instance of Method", setting="method")
        own = settings_of(method) if ":" in method else []
        return cls(method, tuple((name, given.pop(name)) for name in own if name in given))

    def completed(self, rest: dict[str, Any], preset: Preset | None) -> "MethodChoice":
        """Add the preset and the keywords that no option has taken, which must be the method's settings."""
        if rest and self.instance:
            cause = "is not an option, and a Method carries its own settings"
            raise InputError(cause, setting=next(iter(rest)))
        return replace(self, given=(*self.given, *rest.items()), preset=preset)

    def build(self) -> Method:
        """Return the method. The settings that `prepare` will derive are still AUTO."""
        if self.instance:
            method = replace(self.instance, **dict(self.given)) if self.given else self.instance
        else:
            method = make_method(self.automatic() if self.name == "auto" else self.name, dict(self.given))
        return method.with_preset(self.preset) if self.preset else method

    @property
    def open(self) -> bool:
        """Whether nothing that the user said points to one method, so that the problem decides."""
        return self.name == "auto" and not (self.given or self.preset)

    def automatic(self) -> str:
        """Resolve "auto": the paper's method if a preset or its settings are given, and else dpdm-edge.

        For a choice that is `open`, job/automatic.py has the last word.
        """
        given = dict(self.given)
        if "freeze_ratio" in given:
            return "gdpdm+"
        if str(given.get("inner_steps", 1)) != "1":
            return "gdpdm"
        return "dpdm" if self.preset or given.keys() & {*_DPDM_SETTINGS, "inner_steps"} else "dpdm-edge"
