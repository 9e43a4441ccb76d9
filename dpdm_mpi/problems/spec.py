"""What the user said about the problem."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from dpdm_mpi.data.spec import DataSpec
from dpdm_mpi.errors import InputError, spell
from dpdm_mpi.options import Options, converted, number, one_of, option, switch, text, texts
from dpdm_mpi.problems.families import FAMILIES
from dpdm_mpi.problems.family import Family

PRESETS = ("quadratic", "mushrooms", "ijcnn1", "w8a", "a9a")
_QUADRATIC_SETTINGS = ("dim", "cond")
_REGRESSION_SETTINGS = ("reg", "loss_scale", "intercept", "standardize", "base_level", "test")
_KINDS = f"quadratic, {', '.join(FAMILIES)} or MODULE:FUNCTION"


def _instead_of(name: str) -> str:
    """What to give in place of an unknown problem. Other packages' names for a model get its settings."""
    ridge, unpenalised, l1 = spell("problem", "ridge"), spell("reg", 0), spell("l1")
    least_squares = f"ordinary least squares is {ridge} with {unpenalised}"
    known = dict.fromkeys(("linear", "ols", "leastsquares", "gaussian", "normal"), least_squares) | {
        "lasso": f"the lasso is {ridge} with {unpenalised} and a penalty in {l1}",
        "elasticnet": f"the elastic net is {ridge} with penalties in {spell('reg')} and {l1}",
    }
    return known.get("".join(filter(str.isalpha, name.lower())), f"choose {_KINDS}")


@dataclass(frozen=True)
class ProblemSpec(Options):
    """Problem"""

    problem: str = option("", text, "NAME", f"{_KINDS} (default: logistic with --data, else quadratic)")
    data: Any = option(
        None,
        None,
        "FILE",
        "the rows to fit: LIBSVM, CSV, Excel, Parquet or .npz. With {rank} in the name, each rank reads "
        "its own file",
    )
    preset: str | None = one_of(
        None, PRESETS, "use the paper's settings for this problem, except those that you give as flags"
    )
    dim: int = option(1000, number(int, 1), "P", "the quadratic's dimension")
    cond: float = option(100.0, number(float, 1), "K", "the quadratic's condition number")
    seed: int = option(0, number(int, 0), "S", "the quadratic's random seed (default: 0)")
    reg: float = option(1.0, number(float, 0), "LAMBDA", "the strength of the L2 penalty")
    loss_scale: str | None = one_of(
        None,
        ("sum", "node-mean"),
        "minimise the sum of all rows' losses plus the penalty (default), or give each node the mean loss"
        " of its rows plus the penalty",
    )
    intercept: bool = switch("fit an intercept, which is not penalised")
    standardize: bool = switch("scale features to unit variance for the fit")
    base_level: tuple[str, ...] = option(
        (),
        texts,
        "COLUMN=LEVEL",
        "the level of a categorical column that a fit with --reg 0 leaves out (default: the last)",
    )
    test: str | None = option(None, text, "FILE", "also score the fit on the rows of this file")

    def __post_init__(self) -> None:
        levels: object = self.base_level
        if isinstance(levels, Mapping):
            object.__setattr__(self, "base_level", [f"{name}={level}" for name, level in levels.items()])
        super().__post_init__()
        object.__setattr__(self, "problem", self.problem or ("logistic" if self.data else "quadratic"))
        if self.problem not in ("quadratic", *FAMILIES) and ":" not in self.problem:
            raise InputError(f"unknown {spell('problem')} {self.problem!r}; {_instead_of(self.problem)}")
        if self.preset not in (None, "quadratic") and self.problem == "quadratic":
            advice = f"name its data file with {spell('data')}"
            raise InputError(f"{spell('preset', self.preset)} holds settings only; {advice}")

    @property
    def family(self) -> Family:
        """The loss of a problem that has data."""
        return FAMILIES[self.problem]

    @property
    def loss_scale_in_force(self) -> str:
        return self.loss_scale or ("sum" if self.preset in (None, "quadratic") else "node-mean")

    def common(self) -> dict[str, object]:
        return {"the problem (for a file of its own on each rank, put {rank} in the name)": self}

    @classmethod
    def parse(cls, given: dict[str, Any]) -> ProblemSpec:
        """Like `take`, but it makes `data` a DataSpec, and refuses settings that would have no effect."""
        named = [name for name, value in given.items() if value is not None and value is not False]
        if "data" in named:
            given["data"] = DataSpec.take(given, path=converted("data", given["data"], text))
        elif stray := [field.name for field in DataSpec.fields() if field.name in named]:
            raise InputError(f"describes a data file, so it needs {spell('data')}", setting=stray[0])
        spec = cls.take(given)
        kind, regression = spell("problem", spec.problem), spec.problem in FAMILIES
        if regression != bool(spec.data):
            raise InputError(f"{kind} {'needs' if regression else 'takes no'} {spell('data')}")
        usable = (
            _REGRESSION_SETTINGS if regression else _QUADRATIC_SETTINGS if spec.problem == "quadratic" else ()
        )
        if stray := [
            name
            for name in named
            if name in _QUADRATIC_SETTINGS + _REGRESSION_SETTINGS and name not in usable
        ]:
            raise InputError(f"does not apply to {kind}", setting=stray[0])
        return spec
