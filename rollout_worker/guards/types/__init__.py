"""The guard types, one in each module. A new module here is found without being named anywhere."""

import importlib
import operator
import pkgutil
from functools import reduce
from typing import TYPE_CHECKING, Annotated

from pydantic import Field

from rollout_worker.guards.kinds import BaseGuard, Guard


def _guard_types() -> list[type[BaseGuard]]:
    """Return the guard classes that the modules of this folder define."""
    names = [f"{__name__}.{module.name}" for module in pkgutil.iter_modules(__path__)]
    return [
        each
        for name in names
        for each in vars(importlib.import_module(name)).values()
        if isinstance(each, type) and issubclass(each, BaseGuard) and each.__module__ == name
    ]


#: A guard in a schedule, which is read as the class that its `type` names.
if TYPE_CHECKING:
    AnyGuard = Guard
else:
    AnyGuard = Annotated[reduce(operator.or_, _guard_types()), Field(discriminator="type")]
