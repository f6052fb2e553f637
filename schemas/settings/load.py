"""Reads `roadrisk.toml`, and says what is wrong with it in the user's terms."""

import tomllib
from collections.abc import Callable
from pathlib import Path
from typing import Any, get_args

from pydantic import BaseModel, ValidationError
from pydantic_core import ErrorDetails

from roadrisk.schemas.errors import ConfigurationError, SurroundingsError
from roadrisk.schemas.settings import Settings
from roadrisk.schemas.settings.feeds import Source, suggestion
from roadrisk.schemas.text import decode

DEFAULT_NAME = "roadrisk.toml"
# Text that is copied from a web page or an e-mail brings these along.
_NO_BREAK_SPACE = "\u00a0"


def load_settings(drop: Path, config: Path | None) -> Settings:
    """The settings in `config`, else in the drop's own file, else the defaults."""
    path = config or drop / DEFAULT_NAME
    try:
        if config is None and not path.exists():
            return Settings()
        text = decode(path.read_bytes())
    except (FileNotFoundError, IsADirectoryError, NotADirectoryError):
        raise ConfigurationError(
            f"There is no configuration file {path}.", "Check --config, or write one with `roadrisk init`."
        ) from None
    except UnicodeError as error:
        raise ConfigurationError(f"{path} cannot be read as text: {error}.", "Save it as UTF-8.") from None
    except OSError as error:
        raise SurroundingsError(f"{path} cannot be read: {error.strerror}.", "Check its permissions.") from None
    settings = parse_settings(text.replace(_NO_BREAK_SPACE, " "), str(path))
    return _with_files(settings, lambda path: (drop / path).absolute())


def with_relative_files(settings: Settings, drop: Path) -> Settings:
    """For the run's record, which must not show the server's folders. A file outside the drop keeps only its name."""

    def relative(path: Path) -> Path:
        path, home = path.parent.resolve() / path.name, drop.resolve()
        return path.relative_to(home) if path.is_relative_to(home) else Path(path.name)

    return _with_files(settings, relative)


def _with_files(settings: Settings, change: Callable[[Path], Path]) -> Settings:
    spf_files = tuple(str(change(Path(name))) for name in settings.models.spf_files)
    treatment_files = tuple(str(change(Path(name))) for name in settings.programme.treatment_files)
    return settings.model_copy(
        update={
            "models": settings.models.model_copy(update={"spf_files": spf_files}),
            "programme": settings.programme.model_copy(update={"treatment_files": treatment_files}),
        }
    )


def parse_settings(text: str, name: str = DEFAULT_NAME) -> Settings:
    try:
        document = tomllib.loads(text)
    except tomllib.TOMLDecodeError as error:
        raise ConfigurationError(
            f"{name} is not valid TOML: {error}.",
            'Correct that line. Text needs straight quotes, as in files = "crashes/*.csv", and paths forward slashes.',
        ) from None
    try:
        return Settings.model_validate(document)
    except ValidationError as error:
        faults = dict.fromkeys(_describe(fault, document) for fault in error.errors())
        raise ConfigurationError(
            "\n  ".join([f"{name} has settings that cannot be used:", *faults]),
            "Correct them and run again. docs/settings.md lists every setting.",
        ) from None


def _describe(fault: ErrorDetails, document: dict[str, Any]) -> str:
    place = _place(fault["loc"], document)
    if fault["type"] == "extra_forbidden":
        return f"{place}: unknown key. {_advice(fault['loc'])}"
    if fault["type"] == "value_error":
        return f"{place}: {fault['msg'].removeprefix('Value error, ')}"
    if fault["type"] == "missing":
        return f"{place}: this key is required."
    if fault["type"] in ("model_type", "dict_type"):
        return f"{place}: should be a table of keys and values, not {fault['input']!r}."
    return f"{place}: {fault['msg'].removeprefix('Input ')}, not {fault['input']!r}."


def _place(location: tuple[int | str, ...], document: dict[str, Any]) -> str:
    """The key as the user wrote it; entries of an array are counted from 1."""
    place = ""
    node: Any = document
    for step in location:
        if isinstance(node, list) and isinstance(step, int):
            place, node = f"{place}[{step + 1}]", node[step]
        elif isinstance(node, dict) and isinstance(step, str) and (step in node or step == location[-1]):
            place, node = f"{place}.{step}", node.get(step)
    return place.removeprefix(".") or "the file"


def _advice(location: tuple[int | str, ...]) -> str:
    model: type[BaseModel] = Settings
    for step in location[:-1]:
        if isinstance(step, str) and step in model.model_fields:
            model = _model_in(model.model_fields[step].annotation) or model
    key = str(location[-1])
    if issubclass(model, Source) and key in model.table.names:
        return f"Did you mean to put it under [{model.table.name}.columns]?"
    homes = [
        name
        for name, field in Settings.model_fields.items()
        if (table := _model_in(field.annotation)) and key in table.model_fields
    ]
    if homes:
        return f"Did you mean to put it under {' or '.join(f'[{home}]' for home in homes[:3])}?"
    return suggestion(key, model.model_fields)


def _model_in(annotation: object) -> type[BaseModel] | None:
    if isinstance(annotation, type) and issubclass(annotation, BaseModel):
        return annotation
    return next(filter(None, map(_model_in, get_args(annotation))), None)
