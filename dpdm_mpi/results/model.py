"""A run folder's model: model.json says how rows become features, and solution.npy has the coefficients."""

import csv
import dataclasses
import json
from itertools import groupby
from pathlib import Path
from typing import Any

import numpy as np

from dpdm_mpi.arrays import Vector
from dpdm_mpi.data.roles import OFFSET_ROLES, ROLE_NAMES, Role
from dpdm_mpi.data.schema import Column, LabelMap, Schema
from dpdm_mpi.errors import InputError
from dpdm_mpi.problems.families import FAMILIES
from dpdm_mpi.problems.family import Family
from dpdm_mpi.problems.spec import ProblemSpec
from dpdm_mpi.results.files import write_json
from dpdm_mpi.results.folder import MODEL, SOLUTION, SUMMARY, WEIGHTS, read_summary
from dpdm_mpi.results.summary import Summary
from dpdm_mpi.textio import plain_number

# Version 2 adds offsets and declared column types. Only a model that has either is marked so, since older
# releases would ignore them.
FORMAT_VERSION = 2
_READING = ("missing", "encoding", "separator", "decimal", "sheet", *ROLE_NAMES)


@dataclasses.dataclass(frozen=True)
class Model:
    family: Family
    intercept: bool
    schema: Schema
    reading: dict[str, Any]  # The data options of the fit that apply to other files too.
    coefficients: Vector

    @property
    def offset_roles(self) -> list[Role]:
        """The roles whose columns are part of the linear predictor, so that a prediction needs them."""
        return [role for role in OFFSET_ROLES if self.reading[role.name]]


def write_model(folder: Path, spec: ProblemSpec, schema: Schema) -> None:
    reading = {name: getattr(spec.data, name) for name in _READING}
    if schema.format == "arrays":  # The settings name no columns then, and the schema has names for them.
        reading |= {role.name: schema.details.get(role.name) for role in OFFSET_ROLES}
    own = {"problem": spec.problem, "intercept": spec.intercept, "coefficients": SOLUTION, "reading": reading}
    own["schema"] = {key: value for key, value in dataclasses.asdict(schema).items() if key != "predicting"}
    version = FORMAT_VERSION if schema.types or any(reading[role.name] for role in OFFSET_ROLES) else 1
    write_json(folder / MODEL, {"format_version": version, **own})


def read_model(folder: Path) -> tuple[Model, Summary]:
    if not (folder / SUMMARY).exists():
        cause = f"has no {SUMMARY}, so it holds no finished run" if folder.is_dir() else "is not a folder"
        raise InputError(f"{folder} {cause}")
    summary = read_summary(folder)
    if (kind := summary.settings.problem.get("problem")) not in FAMILIES:
        raise InputError(f"{folder} holds a run of {kind}, and only a fit to data can predict")
    path = folder / SOLUTION
    try:
        with path.open("rb") as file:
            coefficients = np.lib.format.read_array(file).astype(np.float64)
        path = folder / (MODEL if (folder / MODEL).exists() else SUMMARY)
        record = json.loads(path.read_text("utf-8")) if path.name == MODEL else _recovered(folder, summary)
        if record["format_version"] > FORMAT_VERSION:
            raise InputError(f"{path} has format version {record['format_version']}; upgrade dpdm-mpi")
        reading = {name: record["reading"].get(name) for name in _READING}
        model = Model(
            FAMILIES[record["problem"]], record["intercept"], _schema(record["schema"]), reading, coefficients
        )
        dim = (model.schema.width + model.intercept) * (len(model.schema.classes) or 1)
    except InputError:
        raise
    except OSError as error:
        raise InputError(f"cannot read {error.filename}: {error.strerror}") from error
    except (ValueError, LookupError, TypeError, AttributeError) as error:
        raise InputError(f"{path} is damaged ({type(error).__name__}: {error})") from error
    if coefficients.shape != (dim,):
        raise InputError(
            f"{folder / SOLUTION} has shape {coefficients.shape}, but the model has {dim} weights"
        )
    if summary.status == "diverged" or not np.isfinite(coefficients).all():
        raise InputError(f"the run in {folder} diverged, so its weights predict nothing")
    return model, summary


def _tuples(record: dict[str, Any]) -> dict[str, Any]:
    return {key: tuple(value) if isinstance(value, list) else value for key, value in record.items()}


def _schema(record: dict[str, Any]) -> Schema:
    columns = tuple(Column(**_tuples(column)) for column in record["columns"])
    labels = record["labels"] and LabelMap(**_tuples(record["labels"]))
    return Schema(**_tuples(record | {"columns": columns, "labels": labels}))


def _recovered(folder: Path, summary: Summary) -> dict[str, Any]:
    """The record of a run that has no model.json, as the first release wrote them.

    Its summary lists at most 200 columns, and 200 categories of each. weights.csv names all the features.
    """
    problem = summary.settings.problem
    details = dict(problem["schema"])
    schema = {key: details.pop(key) for key in ("format", "width", "index_base", "labels")}
    columns, count, names = details.pop("columns", []), details.pop("column_count", 0), []
    if (folder / WEIGHTS).exists():
        with (folder / WEIGHTS).open(newline="", encoding="utf-8-sig") as file:
            names = [row[0].removeprefix("'") for row in csv.reader(file)][1 : 1 + schema["width"]]

    def complete() -> bool:
        return len(columns) == count and sum(len(c["categories"] or "1") for c in columns) == schema["width"]

    if count and not complete() and len(names) == schema["width"]:
        columns = _completed(columns, names)
    if count and not complete():
        lacks = (
            "the columns past the first 200"
            if len(columns) != count
            else "the categories past a column's 200th"
        )
        raise InputError(
            f"{folder} is from a release that did not record {lacks}, and no {WEIGHTS} has them; fit again"
        )
    named = ",".join(problem["source"]["categorical"]).casefold().split(",")
    for column in columns:  # A category can be a number only in a column that was named as categorical.
        coded = any(plain_number(text.replace(",", ".")) is not None for text in column["categories"] or ())
        column["literal"] = coded or column["name"].casefold() in named
    schema |= {"names": names or None, "columns": columns, "details": details}
    return {**problem, "format_version": 0, "reading": problem["source"], "schema": schema}


def _completed(columns: list[dict[str, Any]], names: list[str]) -> list[dict[str, Any]]:
    """The columns, completed from the features' names. A category's feature is named COLUMN=TEXT."""
    found, at = [], 0
    for column in columns:
        prefix, first = column["name"] + "=", at
        at += len(column["categories"] or "1")
        while column["categories"] and at < len(names) and names[at].startswith(prefix):
            at += 1
        texts = [name.removeprefix(prefix) for name in names[first:at]]
        found.append(column | {"categories": column["categories"] and texts})
    for (name, mark), parts in groupby((name.partition("=") for name in names[at:]), lambda part: part[:2]):
        found.append({"name": name, "categories": [part[2] for part in parts] if mark else None})
    return found
