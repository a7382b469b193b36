"""Keep a module importable under the name that it was released with. Old pickles find their classes by it too."""

import sys
from collections.abc import Mapping
from importlib import import_module
from importlib.machinery import ModuleSpec
from types import ModuleType
from typing import Any


class _Redirect:
    """A finder and loader. It imports nothing until an old name is asked for."""

    def __init__(self, moved: Mapping[str, str]) -> None:
        self._moved = moved

    def find_spec(self, name: str, path: Any = None, target: Any = None) -> ModuleSpec | None:
        return ModuleSpec(name, self) if name in self._moved else None  # type: ignore[arg-type]

    def create_module(self, spec: ModuleSpec) -> None:
        """Let Python make its blank one."""

    def exec_module(self, module: ModuleType) -> None:
        """An import returns whatever stands in `sys.modules` afterwards, so both names give the one module."""
        sys.modules[module.__name__] = import_module(self._moved[module.__name__])


def keep_old_paths(package: str, moved: Mapping[str, str]) -> None:
    """Make each old name of a module give the one at its new name. Both are relative to `package`."""
    # First, or Python's own finder would load a moved folder's files a second time, under their old names.
    sys.meta_path.insert(0, _Redirect({f"{package}.{old}": f"{package}.{new}" for old, new in moved.items()}))
