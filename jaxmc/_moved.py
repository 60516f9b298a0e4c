"""Pickles name each class by its module. This finds the modules of release 0.2.0 where they are now."""

import importlib
import importlib.machinery
import types

_MOVED = {
    "_calibration": "_inference",
    "_equation": "_model",
    "_equation.plan": "_problem.plan",
    "_events": "_model.events",
    "_interactions": "_model.interactions",
    "_methods": "_particles.methods",
    "_solver": "_problem",
    "_solver.accuracy": "_problem",
    "_solver.law": "_problem",
    "_tracing": "_jax.tracing",
}


def _present_name(name: str) -> str | None:
    for old in sorted(_MOVED, key=len, reverse=True):
        if f"{name}.".startswith(f"jaxmc.{old}."):
            return name.replace(old, _MOVED[old], 1)
    return None


class MovedModules:
    """An import hook. An old module is an empty package that looks up each name in the present one."""

    def find_spec(self, name: str, *_: object) -> importlib.machinery.ModuleSpec | None:
        moved = _present_name(name)
        return importlib.machinery.ModuleSpec(name, self, is_package=True) if moved else None  # type: ignore[arg-type]

    def create_module(self, spec: object) -> None:
        return None

    def exec_module(self, module: types.ModuleType) -> None:
        present = importlib.import_module(str(_present_name(module.__name__)))
        vars(module)["__getattr__"] = lambda name: getattr(present, name)
