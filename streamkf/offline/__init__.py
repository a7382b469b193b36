"""Filter a log: what `streamkf filter` does between the reader and its outputs."""

from streamkf.support.old_paths import keep_old_paths

keep_old_paths(
    __name__,
    {
        "choosing": "auto_model",
        "places": "position_columns",
        "recipe": "model_tables",
        "roster": "stream_table",
        "trace": "plot_data",
    },
)
