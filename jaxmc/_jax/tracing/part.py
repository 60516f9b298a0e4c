"""The base of the immutable pytrees that describe an equation."""

from collections.abc import Iterable
from typing import ClassVar, Self

import jax

from jaxmc._jax.tracing.values import one_of, rebuild


class Part:
    """Each subclass, a frozen dataclass, is a pytree. Its attributes other than `leaves` are static."""

    leaves: ClassVar[tuple[str, ...]] = ()

    def __init_subclass__(cls) -> None:
        super().__init_subclass__()

        def flatten(part: Part) -> tuple[list[tuple[object, object]], tuple]:
            children = [(jax.tree_util.GetAttrKey(name), getattr(part, name)) for name in cls.leaves]
            return children, tuple(sorted(item for item in vars(part).items() if item[0] not in cls.leaves))

        def unflatten(static: tuple, children: Iterable[object]) -> Part:
            return rebuild(cls, dict(static) | dict(zip(cls.leaves, children, strict=True)))

        jax.tree_util.register_pytree_with_keys(cls, flatten, unflatten)

    def replace(self, **changes: object) -> Self:
        """A copy with some attributes changed. The constructor's checks are not run again."""
        for name in changes:
            if not hasattr(self, name):
                one_of(name, vars(self), f"{type(self).__name__} field")
        return rebuild(type(self), vars(self) | changes)
