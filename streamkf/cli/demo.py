"""`streamkf demo`."""

import click


@click.command("demo")
@click.option("--seed", type=click.IntRange(0), default=0, help="Another run of the noise.")
@click.option("--fast", is_flag=True, help="Run at full speed, not at a pace for watching.")
def command(seed: int, fast: bool) -> None:
    """Watch the service follow a cart that rests and moves.

    Starts the real service on loopback, sends it a noisy track, and compares its estimates with those of a
    Kalman filter with the best single tuning. It ends by itself.
    """
    from rich.console import Console

    console = Console(highlight=False)
    with console.status("starting"):
        from streamkf.cli._demo import show

    show(console, seed, fast)
