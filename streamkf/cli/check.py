"""`streamkf check`."""

from pathlib import Path

import click


@click.command("check")
@click.argument("config", type=click.Path(path_type=Path))
def command(config: Path) -> None:
    """Validate a configuration without serving it.

    Checks every key, model and key file, and that the saved streams fit their models. It opens no socket and
    writes nothing, so it can run beside the service.
    """
    from streamkf.cli._warm_up import warm_up
    from streamkf.service.config import load_setup
    from streamkf.service.store import check_store

    setup = load_setup(config)
    warm_up(setup, config, lambda text: click.echo(text, err=True))
    if setup.store:
        check_store(setup.store, setup.rules)
    for name, link in setup.config.links():
        secrecy = setup.secrecy(name, link)
        verb = "binds" if link.bind else "connects to"
        click.echo(f"{name}: {link.socket.upper()} {verb} {link.endpoint}, {link.format}, {secrecy}")
    for i, rule in enumerate(setup.rules):
        model = rule.model
        sizes = f"n = {model.n} ({', '.join(model.states)}), m = {model.m}, p = {model.p}, dt = {model.dt:g} s"
        click.echo(f"model[{i}]: streams {rule.table.streams!r}, {sizes}")
    click.echo(f"state: {setup.store or 'not saved'}")
    click.echo(f"{config} is valid")
