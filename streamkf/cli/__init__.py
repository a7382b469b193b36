"""The `streamkf` command.

Each command has a module here that imports only click at its top, so that `--help` answers at once.
"""

from importlib import import_module
from typing import Any

import click

from streamkf.errors import InputError

# Each name is a module of this package, with dashes as underscores, that defines `command`.
COMMANDS = ("demo", "filter", "export-c", "serve", "send", "watch", "ask", "check", "inspect", "forget", "keygen")


class _BadInput(click.ClickException):
    exit_code = 2


class _Commands(click.Group):
    def list_commands(self, ctx: click.Context) -> list[str]:
        return list(COMMANDS)

    def get_command(self, ctx: click.Context, cmd_name: str) -> click.Command | None:
        if cmd_name not in COMMANDS:
            return None
        command: click.Command = import_module(f"{__name__}.{cmd_name.replace('-', '_')}").command
        return command

    def invoke(self, ctx: click.Context) -> Any:
        try:
            return super().invoke(ctx)
        except InputError as error:
            raise _BadInput(str(error)) from error


@click.group("streamkf", cls=_Commands, context_settings={"help_option_names": ["-h", "--help"]})
@click.version_option(package_name="streamkf")
def main() -> None:
    """The Kalman filter that tunes itself, live."""
