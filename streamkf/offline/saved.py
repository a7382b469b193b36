"""What `streamkf filter --save` keeps: every stream's filter, and how to go on with them."""

from typing import Any

from msgspec import field

from streamkf.errors import SavedStateError
from streamkf.filter import AdaptiveFilter
from streamkf.filtering.saved import unpack
from streamkf.model import Model
from streamkf.offline.model_tables import Recipe
from streamkf.streams.saved_file import MAGIC, UNNAMED, VERSION, Filters, encode, read

__all__ = ["MAGIC", "UNNAMED", "VERSION", "SavedRun", "encode", "load", "revive"]


class SavedRun(Filters, frozen=True):
    columns: list[str] = field(default_factory=list)
    inputs: list[str] = field(default_factory=list)
    recipe: Recipe | None = None
    accuracy: list[str] = field(default_factory=list)
    regressors: list[str] = field(default_factory=list)


def load(path: str) -> SavedRun:
    """Read a saved run, or the plain bytes of one filter as a run of one stream."""
    return read(path, SavedRun)


def revive(data: bytes, path: str, model: Model | None = None, **options: Any) -> AdaptiveFilter:
    """Return a filter that came from the file at `path`. If it has the matrices of `model`, it takes their traits."""
    try:
        if unpack(data).model._traits.nonlinear:
            raise SavedStateError("the C export and `streamkf filter` are not offered for a nonlinear model")
        if model:
            return AdaptiveFilter._from_bytes_as(model, data, **options)
        return AdaptiveFilter.from_bytes(data, **options)
    except SavedStateError as error:
        raise SavedStateError(f"{path}: {error}") from None
