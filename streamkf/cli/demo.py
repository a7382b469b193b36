"""`streamkf demo`."""

import click


@click.command("demo")
@click.option("--seed", type=click.IntRange(0), default=0, help="Another run of the noise.")
@click.option("--fast", is_flag=True, help="Run at full speed, not at a pace for watching.")
def command(seed: int, fast: bool) -> None:
    """Watch the service learn a simulated sensor's noise.

    Starts the real service on loopback, sends it a noisy track, and compares its estimates with those of a filter
    that knows the noise and one that is not tuned. Halfway, the noise changes. It ends by itself.
    """
    from rich.console import Console

    console = Console(highlight=False)
    with console.status("starting"):
        from streamkf.cli._demo import show

    show(console, seed, fast)
