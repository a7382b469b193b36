"""`streamkf keygen`."""

from pathlib import Path

import click


@click.command("keygen")
@click.argument("name", type=click.Path(path_type=Path))
def command(name: Path) -> None:
    """Make a CURVE key pair for a service or a client.

    Writes NAME.key, the public key to hand out, and NAME.key_secret, which only you can read.
    """
    from streamkf.service.settings.keys import write_keys

    public, secret = write_keys(name)
    click.echo(f"public key: {public}\nsecret key: {secret}")
