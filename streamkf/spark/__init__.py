"""streamkf on Spark: one filter for each stream of a DataFrame. Spark owns partitioning, state and recovery."""

try:
    from streamkf.spark._query import estimate
except ModuleNotFoundError as error:
    if (package := str(error.name).partition(".")[0]) not in ("pyspark", "pandas"):
        raise
    raise ModuleNotFoundError(
        f"streamkf.spark needs {package}: install streamkf with its extra, streamkf[spark]. "
        "In its folder, run pip install '.[spark]'",
        name=package,
    ) from None

__all__ = ["estimate"]
