"""Finding a model by name: in the catalogue, or in a user's Python file."""

import contextlib
import dataclasses
import hashlib
import importlib
import inspect
import math
import re
import sys
import traceback
import types
from collections.abc import Callable, Hashable, Iterator, Mapping
from pathlib import Path
from typing import Any

import jax

from jaxmc import models
from jaxmc._errors import ModelError
from jaxmc._io.files.encoding import read_text
from jaxmc._jax.tracing.values import finite_array, one_of
from jaxmc._model.model import Model

_LARGEST_FILE = 16_000_000
_IMPORTED_SIBLINGS: set[str] = set()
"""The modules in `sys.modules` that belong to the model file that ran last."""


@dataclasses.dataclass
class ModelFile:
    """A user's Python file, and the modules that it imports from its own folder."""

    path: Path
    text: str
    siblings: dict[str, types.ModuleType] = dataclasses.field(default_factory=dict)

    def run(self) -> dict[str, Any]:
        """The names that the file defines."""
        # Dataclasses look their module up by name, which must not be that of an installed package.
        module = types.ModuleType(f"_jaxmc_model_{self.path.stem}")
        module.__file__ = str(self.path)
        sys.modules[module.__name__] = module
        importlib.invalidate_caches()
        with self.importing(), self.reporting():
            exec(compile(self.text, self.path, "exec", dont_inherit=True), vars(module))
        return vars(module)

    @contextlib.contextmanager
    def importing(self) -> Iterator[None]:
        """Let the file's code import its siblings, but not those of another folder's file."""
        while _IMPORTED_SIBLINGS:
            sys.modules.pop(_IMPORTED_SIBLINGS.pop(), None)
        folder, known, no_bytecode = str(self.path.parent), set(sys.modules), sys.dont_write_bytecode
        sys.modules.update(self.siblings)
        # The folder stays on the path, last, for imports inside functions that are traced later.
        if folder not in sys.path:
            sys.path.append(folder)
        sys.path.insert(0, folder)
        # Bytecode is dated to the second, so it would hide an edit made just after a run.
        sys.dont_write_bytecode = True
        try:
            yield
        finally:
            sys.dont_write_bytecode = no_bytecode
            with contextlib.suppress(ValueError):
                sys.path.remove(folder)
            new = [name for name in sys.modules if name.partition(".")[0] not in known]
            self.siblings.update({name: sys.modules[name] for name in new if self._is_beside(name)})
            _IMPORTED_SIBLINGS.update(self.siblings)

    def _is_beside(self, name: str) -> bool:
        package = sys.modules.get(name.partition(".")[0])
        places = [*getattr(package, "__path__", ()), getattr(package, "__file__", None)]
        return any(place and Path(place).parent == self.path.parent for place in places)

    @contextlib.contextmanager
    def reporting(self) -> Iterator[None]:
        """Send the file's prints to stderr, and turn its failures into one message with their line."""
        try:
            with contextlib.redirect_stdout(sys.stderr):
                yield
        except (Exception, SystemExit) as error:
            raise ModelError(self._explain(error)) from error

    def _explain(self, error: BaseException) -> str:
        if isinstance(error, SyntaxError) and error.lineno:
            return f"{error.filename}, line {error.lineno}: {error.msg}. Correct the Python syntax there."
        own = {str(self.path), *(getattr(module, "__file__", None) for module in self.siblings.values())}
        frames = [
            frame
            for frame in traceback.extract_tb(error.__traceback__)
            # A sibling that fails while it is imported is not among the siblings.
            if frame.filename in own or Path(frame.filename).parent == self.path.parent
        ]
        place = f"{frames[-1].filename}, line {frames[-1].lineno}" if frames else str(self.path)
        if isinstance(error, ModelError):
            return f"{place}: {error}"
        if isinstance(error, SystemExit):
            return f'{place}: the file exits. Put its script part under `if __name__ == "__main__":`.'
        fix = "Correct that line."
        if isinstance(error, ModuleNotFoundError):
            fix = f"Install it, or put it beside {self.path.name}."
        return f"{place}: {type(error).__name__}: {str(error).rstrip('.')}. {fix}"

    def digest(self) -> str:
        """A hash of the file's text and of the siblings that it has imported so far."""
        digest = hashlib.sha256(self.text.encode())
        for _, module in sorted(self.siblings.items()):
            if (file := getattr(module, "__file__", None)) and Path(file).is_file():
                digest.update(hashlib.sha256(Path(file).read_bytes()).digest())
        return digest.hexdigest()


@dataclasses.dataclass(frozen=True)
class ModelSource:
    """A model, or a function that makes one, and the file that it came from."""

    name: str
    definition: Model | Callable[..., Model]
    file: ModelFile | None = None
    names: Mapping[str, Any] = dataclasses.field(default_factory=dict)
    """All that the file defines."""

    def function(self, name: str, role: str) -> Callable[..., object]:
        """A function of the model's file, or `abs`."""
        functions = {key: value for key, value in self.names.items() if callable(value) and key[0] != "_"}
        functions = {"abs": lambda value: jax.tree.map(abs, value)} | functions
        try:
            return functions[one_of(name, functions, role)]
        except ModelError as error:
            raise ModelError(f"{error} To use your own, define it in the model's file.") from None

    def importing(self) -> contextlib.AbstractContextManager[None]:
        """The context in which the model's functions find their own siblings."""
        return self.file.importing() if self.file else contextlib.nullcontext()

    @property
    def description(self) -> str:
        """The first line of the docstring of the model's function, or else of its file's."""
        own = inspect.getdoc(self.definition) if inspect.isfunction(self.definition) else None
        return (own or self.names.get("__doc__") or "").strip().partition("\n")[0]

    def build(self, parameters: Mapping[str, object]) -> Model:
        """The model with `parameters` as keyword arguments, entries of its `params`, or its horizon."""
        # JSON has no infinity, so a study stores it as text.
        if parameters.get("horizon") == "inf":
            parameters = {**parameters, "horizon": math.inf}
        model, rest, keywords = self.definition, dict(parameters), list[str]()
        if not isinstance(model, Model):
            keywords, arguments = self._arguments(model, parameters)
            model = self._call(model, arguments)
            rest = {name: value for name, value in parameters.items() if name not in arguments}
        for name, value in rest.items():
            entries = _entries(model.params)
            one_of(name, dict.fromkeys([*keywords, *entries, "horizon"]), f"parameter of {self.name}")
            _check_number(name, value)
            if name in entries:
                model = model.replace(params=_with_entry(model.params, entries[name], value))
            else:
                model = model.replace(horizon=value)
        if model.observable is None and callable(self.names.get("observable")):
            return model.replace(observable=self.names["observable"])
        return model

    def _arguments(
        self, function: Callable[..., Model], parameters: Mapping[str, object]
    ) -> tuple[list[str], dict[str, object]]:
        """The names that the function takes, and those of `parameters` that go to it."""
        slots = inspect.signature(function).parameters.values()
        named = [slot for slot in slots if slot.kind in (slot.POSITIONAL_OR_KEYWORD, slot.KEYWORD_ONLY)]
        keywords = [slot.name for slot in named]
        missing = [slot.name for slot in named if slot.default is slot.empty and slot.name not in parameters]
        if missing:
            raise ModelError(
                f"{self.name} needs a value for {', '.join(missing)}. Set it as a parameter, or give it a "
                "default. The name must be that of a jaxmc.Model or of a function that returns one."
            )
        takes_any = any(slot.kind is slot.VAR_KEYWORD for slot in slots)
        return keywords, {name: value for name, value in parameters.items() if takes_any or name in keywords}

    def _call(self, function: Callable[..., Model], arguments: dict[str, object]) -> Model:
        if self.file is None:
            for name, value in arguments.items():
                _check_number(name, value)
            return function(**arguments)
        with self.file.importing(), self.file.reporting():
            model = function(**arguments)
        if not isinstance(model, Model):
            raise ModelError(f"{self.name} returned {type(model).__name__}. Let it return a jaxmc.Model.")
        return model


def _check_number(name: str, value: object) -> None:
    if (name, value) != ("horizon", math.inf):
        finite_array(value, f"The parameter {name}")


def catalogue_name(name: str) -> str:
    """The catalogue's own spelling of a name."""
    return one_of(re.sub("[- ]", "_", name.lower()), models.__all__, "model")


def find_model(reference: str, *, base: Path | None = None) -> ModelSource:
    """What `reference` names: a catalogue name, `file.py:name`, or `file.py` if that leaves no doubt.

    A relative path starts at `base`. A file is run once, however many models are then built from it.
    """
    location, colon, name = reference.strip().rpartition(":")
    # The colon of a drive letter is followed by a path, not by a name.
    if not colon or set(name) & set("./\\"):
        location, name = reference.strip(), ""
    if not name and not set(location) & set("./\\"):
        try:
            name = catalogue_name(location)
        except ModelError as error:
            raise ModelError(f"{error} For a model of your own, write file.py:name.") from None
        return ModelSource(name, getattr(models, name))
    path = _existing(location, base or Path())
    file = ModelFile(path.resolve(), read_text(path, limit=_LARGEST_FILE))
    names = file.run()
    name = _chosen(name.strip(), names, path)
    return ModelSource(f"{path.name}:{name}", names[name], file, names)


def _existing(location: str, base: Path) -> Path:
    # A study written on Windows also runs on a cluster.
    for spelling in (location, location.replace("\\", "/")):
        if (path := base / Path(spelling).expanduser()).exists():
            return path
    neighbours = sorted(file.name for file in path.parent.glob("*.py"))
    try:
        one_of(path.name, neighbours[:20], "file")
    except ModelError as error:
        hint = str(error) if neighbours else "Give the path of a Python file, as in file.py:name."
        raise ModelError(f"{path} does not exist. {hint}") from None
    raise ModelError(f"{path} is a link to nothing. Give the path of a Python file.")


def _chosen(name: str, names: Mapping[str, object], path: Path) -> str:
    found = [key for key, value in names.items() if isinstance(value, Model)]
    functions = [key for key, value in names.items() if inspect.isfunction(value) and key != "observable"]
    if not name and "model" not in names and len({id(names[key]) for key in found}) == 1:
        return found[0]
    if (name := name or "model" * ("model" in names)) in names:
        if isinstance(names[name], Model) or callable(names[name]):
            return name
        kind = type(names[name]).__name__
        raise ModelError(
            f"{name} in {path} is of type {kind}. Name a jaxmc.Model or a function that returns one."
        )
    if not found + functions:
        raise ModelError(f"{path} defines no model. Add `model = jaxmc.Model(...)` at its top level.")
    if not name:
        choices = ", ".join(found or functions)
        raise ModelError(
            f"Say which model in {path} is meant, as {path.name}:name. The choices are: {choices}."
        )
    return one_of(name, found + functions, f"name in {path}")


def _fields(node: object) -> Mapping[Hashable, object] | None:
    """The named parts of a dict, a NamedTuple, a dataclass or a pandas Series."""
    if dataclasses.is_dataclass(node):
        return {field.name: getattr(node, field.name) for field in dataclasses.fields(node) if field.init}
    if hasattr(node, "_asdict"):
        return node._asdict()
    return dict(node.items()) if hasattr(node, "items") else None


def _entries(params: object, keys: tuple[Hashable, ...] = ()) -> dict[str, tuple[Hashable, ...]]:
    """The keys that lead to each entry, by dotted name."""
    if (fields := _fields(params)) is None:
        return {".".join(map(str, keys)): keys} if keys else {}
    return {name: way for key, part in fields.items() for name, way in _entries(part, (*keys, key)).items()}


def _with_entry(params: Any, keys: tuple[Hashable, ...], value: object) -> object:
    if not keys or (fields := _fields(params)) is None:
        return value
    changed = {**fields, keys[0]: _with_entry(fields[keys[0]], keys[1:], value)}
    if isinstance(params, dict):
        return params | changed
    try:
        return type(params)(changed) if hasattr(params, "items") else type(params)(**changed)  # type: ignore[arg-type]
    except (TypeError, ValueError) as error:
        raise ModelError(
            f"Cannot set {keys[0]} in a {type(params).__name__}: {error}. Make it an argument of a function "
            "that returns the model."
        ) from error
