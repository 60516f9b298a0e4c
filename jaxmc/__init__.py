"""Solve McKean-Vlasov (mean-field) SDEs to a tolerance, with a true error bar."""

import importlib as _importlib
import sys as _sys
import typing as _typing

from jaxmc._moved import MovedModules as _MovedModules
from jaxmc._version import __version__ as __version__

_sys.meta_path.append(_MovedModules())  # type: ignore[arg-type]

if _typing.TYPE_CHECKING:
    from jaxmc._public import *  # noqa: F403
else:
    # The names load on first use, so that the command can take over Ctrl-C before JAX is imported.
    def __getattr__(name: str) -> object:
        if name == "__all__" or not name.startswith("_"):
            public = _importlib.import_module("jaxmc._public")
            globals().update({one: getattr(public, one) for one in ("__all__", *public.__all__)})
        if name not in globals():
            raise AttributeError(f"module 'jaxmc' has no attribute {name!r}")
        return globals()[name]

    def __dir__() -> list[str]:
        return sorted({*__getattr__("__all__"), *globals()})
