"""The options with which `send`, `watch` and `ask` reach the service."""

from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar

import click

F = TypeVar("F", bound=Callable[..., Any])


def route_options(*kinds: str) -> Callable[[F], F]:
    """Add the fields of `Route` but its endpoint."""
    file = click.Path(path_type=Path)
    options = [
        click.option("--bind", is_flag=True, help="Bind the endpoint, for a service that connects."),
        click.option(
            "--socket",
            type=click.Choice(kinds),
            help=f"This end's socket type. By default the one that fits, or {kinds[0]} with --bind.",
        ),
        click.option("--key", type=file, metavar="FILE", help="Your .key_secret file, for CURVE."),
        click.option("--server-key", type=file, metavar="FILE", help="The service's .key file, for CURVE."),
        click.option("--plaintext", is_flag=True, help="Allow --bind beyond loopback without CURVE."),
    ]

    def decorate(function: F) -> F:
        for option in reversed(options):
            function = option(function)
        return function

    return decorate


def say(text: str) -> None:
    """Write a line to standard error."""
    click.echo(text, err=True)
