"""`streamkf check`."""

from pathlib import Path
from typing import TYPE_CHECKING

import click

if TYPE_CHECKING:
    from streamkf.model import Model


@click.command("check")
@click.argument("config", type=click.Path(path_type=Path))
def command(config: Path) -> None:
    """Validate a configuration without serving it, or a model file for `filter`.

    Checks every key, model and key file, and that the saved streams fit their models. It opens no socket and
    writes nothing, so it can run beside the service.
    """
    from streamkf.cli._warm_up import warm_up
    from streamkf.service.settings.config import Config, load_setup
    from streamkf.service.state.store import check_store
    from streamkf.support.toml import read_toml

    keys = read_toml(config).keys()
    if keys and keys.isdisjoint(set(Config.__struct_fields__) - {"model"}):
        return _check_models(config)
    setup = load_setup(config)
    warm_up(setup, config, lambda text: click.echo(text, err=True))
    if setup.store:
        check_store(setup.store, setup.rules)
    for name, link in setup.config.links():
        secrecy = setup.secrecy(name, link)
        verb = "binds" if link.bind else "connects to"
        click.echo(f"{name}: {link.socket.upper()} {verb} {link.endpoint}, {link.format}, {secrecy}")
    for i, rule in enumerate(setup.rules):
        sizes = f"{_sizes(rule.model)}, dt = {rule.model.dt:g} s"
        click.echo(f"model[{i}]: streams {rule.table.streams!r}, {sizes}")
    click.echo(f"state: {setup.store or 'not saved'}")
    click.echo(f"{config} is valid")


def _check_models(path: Path) -> None:
    from streamkf.cli._warm_up import compile_loudly
    from streamkf.offline.model_tables import Recipe, try_out
    from streamkf.service.settings.config import blame

    specs = Recipe.from_file(str(path), None).specs()
    compile_loudly(lambda text: click.echo(text, err=True))
    for i, spec in enumerate(specs):
        with blame(f"{path}: model[{i}]" if len(specs) > 1 else str(path)):
            model = try_out(spec)
        period = "dt from the log" if spec.dt is None else f"dt = {spec.dt:g} s"
        click.echo(f"model[{i}]: streams {spec.streams!r}, {_sizes(model)}, {period}")
    click.echo(f"{path} is valid as a model for `streamkf filter`. To serve it, it needs [[input]] and [output]")


def _sizes(model: "Model") -> str:
    from streamkf.support.text import printable

    if model._traits.gps:
        return "lat and lon in, and lat, lon, speed and course out"
    return f"n = {model.n} ({printable(', '.join(model.states))}), m = {model.m}, p = {model.p}"
