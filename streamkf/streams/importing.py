"""The model that a configuration's `python` names. Nothing else in streamkf imports by a name that it has read."""

import sys
from importlib import import_module, invalidate_caches
from pathlib import Path

from streamkf.errors import InputError
from streamkf.model import Model


def import_model(name: str, folder: Path | None = None) -> Model:
    """Return the Model at "package.module:name". `folder` is searched after Python's own path."""
    module, _, attribute = name.partition(":")
    if not all(part.isidentifier() for part in (*module.split("."), attribute)):
        raise InputError(f'`python` must be like "package.module:name", got {name!r}')
    if folder and str(folder.resolve()) not in sys.path:
        sys.path.append(str(folder.resolve()))
    invalidate_caches()  # at a reload, the file may be new
    try:
        found = import_module(module)
    except (Exception, SystemExit) as error:
        raise InputError(f"`python`: importing {module} raised {error!r}") from None
    if not isinstance(model := getattr(found, attribute, None), Model):
        what = f"is a {type(model).__name__}" if hasattr(found, attribute) else "does not exist"
        raise InputError(f"`python` must name a streamkf.Model, and {attribute} in {found.__file__} {what}")
    return model
