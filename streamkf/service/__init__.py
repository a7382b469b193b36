"""The asyncio shell around the table of streams.

Each of these imports only those before it: `failures`, `settings/`, `interfaces`, `sockets/` and `mqtt/`, `state/`,
`operations/`, `server`, `main`. `clients/` is the other end, which the service itself never imports.
"""

from streamkf.support.old_paths import keep_old_paths

keep_old_paths(
    __name__,
    {
        "allow_list": "sockets.allow_list",
        "bursts": "sockets.bulk",
        "checkpoints": "state.checkpoints",
        "client": "clients.dialling",
        "config": "settings.config",
        "connections": "sockets.connections",
        "delivery": "clients.delivery",
        "endpoints": "settings.endpoints",
        "inlet": "sockets.inlet",
        "keys": "settings.keys",
        "meter": "sockets.queued_bytes",
        "metrics": "operations.metrics",
        "mqtt.credentials": "settings.credentials",
        "mqtt.topics": "settings.topics",
        "outlet": "sockets.outlet",
        "ports": "sockets.ports",
        "process": "clients.child_process",
        "receipts": "sockets.receipts",
        "reload": "operations.reload",
        "requests": "operations.requests",
        "roles": "interfaces",
        "router": "sockets.acknowledging_inlet",
        "store": "state.store",
        "store_files": "state.store_files",
        "systemd": "operations.systemd",
    },
)
