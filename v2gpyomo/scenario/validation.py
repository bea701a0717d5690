"""Check the merged keys against the schema, and word what is wrong."""

import copy
from collections.abc import Iterator, Mapping
from typing import Any, get_args

from pydantic import BaseModel, ValidationError

from v2gpyomo.errors import Problem, did_you_mean
from v2gpyomo.files.series.sources import SOURCE_KINDS
from v2gpyomo.scenario.config import Config
from v2gpyomo.scenario.products import Product

Location = tuple[str | int, ...]
_STAND_IN_HORIZON = {"start": "2000-01-01", "steps": 1}
_WANTED = {
    "model_type": "a table",
    "dict_type": "a table",
    "list_type": "a list, in square brackets",
    "string_type": "text, in quotation marks",
    "bool": "true or false",
    "int": "a whole number",
    "float": "a number",
    "finite_number": "a finite number",
}


def validate(keys: dict[str, Any]) -> tuple[Config, list[Problem], set[str]]:
    """The configuration, its problems, and the parts that are at fault.

    Those parts ("horizon", "series.spot") are left out or stood in for, so that the rest can be checked too.
    """
    try:
        config = Config.model_validate(keys)
        return config, list(_misplaced_booleans(keys, config, ())), set()
    except ValidationError as error:
        details = error.errors()
    problems: dict[Location, Problem] = {}
    sound, faulty = copy.copy(keys), set()
    for detail in details:
        if detail["loc"][-1] == "literal[False]" and isinstance(detail["input"], dict):
            continue  # a faulty table, where `false` could stand too
        location = _written(detail["loc"], keys, detail["type"] == "missing")
        problem = Problem(_message(detail, location, Config), key=tuple(map(str, location)))
        problems.setdefault(location, problem)  # a union gives an error for each of its members
        section = str(location[0])
        if section in ("series", "objective", "model") and len(location) > 1:
            sound[section] = {name: value for name, value in sound[section].items() if name != location[1]}
            faulty.add(f"{section}.{location[1]}")
        else:
            sound.pop(section, None)
            faulty.add(section)
    sound.setdefault("horizon", _STAND_IN_HORIZON)
    return Config.model_validate(sound), list(problems.values()), faulty


def key_problems(schema: type[BaseModel], keys: dict[str, Any]) -> list[Problem]:
    """What is wrong with the keys of another kind of TOML file, in the same words."""
    try:
        return list(_misplaced_booleans(keys, schema.model_validate(keys), ()))
    except ValidationError as error:
        # Reversed, so that the first of a union's errors is the one that stays.
        details = {_written(d["loc"], keys, d["type"] == "missing"): d for d in reversed(error.errors())}
    return [Problem(_message(d, at, schema), key=tuple(map(str, at))) for at, d in reversed(details.items())]


def _written(location: Location, keys: Any, missing: bool) -> Location:
    """The location without the names that pydantic gives the members of a union."""
    path = []
    for part in location:
        if (isinstance(keys, dict) and part in keys) or (isinstance(keys, list) and isinstance(part, int)):
            keys = keys[part] if isinstance(keys, dict) else keys[int(part)]
            path.append(part)
    return (*path, location[-1]) if missing else tuple(path)


def _message(detail: Mapping[str, Any], location: Location, root: type[BaseModel]) -> str:
    kind, value = detail["type"], detail["input"]
    name = "".join(f"[{part + 1}]" if isinstance(part, int) else f".{part}" for part in location)[1:]
    if kind == "extra_forbidden":
        return f'"{name}" is not a known key.{_suggestion(str(location[-1]), detail["loc"][:-1], root)}'
    if kind == "missing":
        example = " Add [horizon] with start and days." if name == "horizon" else " Add it."
        return f"{name} is missing.{example}"
    if kind == "value_error":
        return f"{name}: {detail['ctx']['error']}"
    shown = (
        f'"{value}"'
        if isinstance(value, str)
        else str(value).lower()
        if isinstance(value, bool)
        else str(value)
    )
    wanted = (
        _WANTED.get(kind) or _WANTED.get(kind.split("_")[0]) or detail["msg"].removeprefix("Input should be ")
    )
    wanted = wanted.replace("'", '"').replace("less than or equal to", "at most")
    wanted = wanted.replace("greater than or equal to", "at least")
    hint = did_you_mean(str(value).lower(), wanted.split('"')[1::2]) if kind == "literal_error" else ""
    return f"{name} is {shown[:60]}, but must be {wanted}.{hint}"


def _suggestion(key: str, location: Location, root: type[BaseModel]) -> str:
    schema = root
    if root is Config and location[:1] == ("products",):
        schema, location = Product, ()
    for part in map(str, location):
        if part in SOURCE_KINDS:
            schema = SOURCE_KINDS[part]
        elif part in schema.model_fields and (inner := _table_of(schema, part)):
            schema = inner
    if hint := did_you_mean(key.lower(), schema.model_fields):
        return hint
    if key in root.model_fields:
        return " It belongs at the top of the file, before any table."
    for section in root.model_fields:
        if (inner := _table_of(root, section)) and key in inner.model_fields:
            return f" It belongs under [{section}]."
    return f" The keys there are: {', '.join(schema.model_fields)}."


def _table_of(schema: type[BaseModel], key: str) -> type[BaseModel] | None:
    annotation = schema.model_fields[key].annotation
    options = (annotation, *get_args(annotation))
    return next((kind for kind in options if isinstance(kind, type) and issubclass(kind, BaseModel)), None)


def _misplaced_booleans(keys: Any, checked: Any, path: tuple[str, ...]) -> Iterator[Problem]:
    """Pydantic takes `true` for the number 1."""
    if isinstance(keys, dict) and isinstance(checked, BaseModel | dict):
        for key, value in keys.items():
            yield from _misplaced_booleans(value, dict(checked).get(key), (*path, key))
    elif isinstance(keys, bool) and not isinstance(checked, bool):
        yield Problem(f"{'.'.join(path)} is {str(keys).lower()}, but must be a number.", key=path)
