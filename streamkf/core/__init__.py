"""What a `Model` is built from: checked arrays, and what matrices say. Nothing here knows of a model or a filter."""

from streamkf.support.old_paths import keep_old_paths

_FILTERING = (
    "delay diagnosis events forecast gains ladder noise passes plain plant requests samples setup "
    "saved saved.arrays saved.lasting saved.version_1 saved.working"
)
keep_old_paths(
    "streamkf",
    {f"core.{name}": f"filtering.{name}" for name in _FILTERING.split()}
    | {"core.arguments": "arguments", "core.spec": "spec"},
)
