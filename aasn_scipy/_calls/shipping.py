"""Pickles that let a fresh interpreter run a task as this one would."""

import io
import pickle
import sys
import sysconfig
import threading
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from functools import lru_cache
from types import ModuleType
from typing import Any

import cloudpickle

_REGISTRY_LOCK = threading.Lock()  # cloudpickle has one registry for the whole process


class _Pickler(cloudpickle.Pickler):
    def reducer_override(self, obj: Any) -> Any:
        """A cached function pickles by name, and a script's names mean nothing elsewhere."""
        if isinstance(obj, type(lru_cache(len))) and obj.__module__ == "__main__":
            return _cached, (obj.__wrapped__, obj.cache_parameters())
        return super().reducer_override(obj)


def _cached(function: Any, parameters: dict[str, Any]) -> Any:
    return lru_cache(**parameters)(function)


def pickled(task: Any, copies_own_modules: bool) -> bytes:
    """Functions of a script or notebook always go with the globals that they read. Those of its modules may too."""
    stream = io.BytesIO()
    with _own_modules_by_value() if copies_own_modules else nullcontext():
        _Pickler(stream, pickle.HIGHEST_PROTOCOL).dump(task)
    return stream.getvalue()


@contextmanager
def _own_modules_by_value() -> Iterator[None]:
    with _REGISTRY_LOCK:
        registered = cloudpickle.list_registry_pickle_by_value()
        own = {module for module in _own_modules() if module.__name__ not in registered}
        for module in own:
            cloudpickle.register_pickle_by_value(module)
        try:
            yield
        finally:
            for module in own:
                cloudpickle.unregister_pickle_by_value(module)


def _own_modules() -> Iterator[ModuleType]:
    """Those that are not installed. A new import would lack the data that the program has put into them."""
    library = sysconfig.get_path("stdlib")
    for name, module in list(sys.modules.items()):
        if type(module) is ModuleType and module.__name__ == name and name.partition(".")[0] != "aasn_scipy":
            file = vars(module).get("__file__") or ""
            if file.endswith(".py") and not file.startswith(library) and "-packages" not in file:
                yield module


class Unsendable(Exception):
    """Stands in for an exception that does not survive pickling, and arrives as one of the same type."""

    def __reduce__(self) -> tuple[Any, ...]:
        error = self.args[0]
        fields = {name: value for name, value in vars(error).items() if survives_pickling(value)}
        return _rebuilt, (type(error), error.args if survives_pickling(error.args) else (str(error),), fields)


def _rebuilt(kind: type[BaseException], args: tuple[Any, ...], fields: dict[str, Any]) -> BaseException:
    error = kind.__new__(kind)
    error.args = args
    vars(error).update(fields)
    return error


def survives_pickling(thing: Any) -> bool:
    try:
        pickle.loads(cloudpickle.dumps(thing))
    except Exception:
        return False
    return True
