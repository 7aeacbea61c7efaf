"""``mfdask compile``."""

import click

from mfdask.cli import flags
from mfdask.cli.console import console
from mfdask.cli.importing import importing


@click.command("compile", cls=flags.Command)
@flags.quiet
def compile_command(quiet: bool) -> None:
    """Compile the code now, so that no job waits for it.

    This prepares a container or a site's module, and takes about a minute. The code is kept in
    NUMBA_CACHE_DIR, or else beside the package. Jobs use it there even if they may only read it.

    \b
    Example:
      mfdask compile --quiet
    """
    with console(quiet):
        with importing():
            from mfdask.commands import compiling

        for step in compiling.compile_kernels():
            if not quiet:
                click.echo(f"Compiling for {step}", err=True)
    click.echo(compiling.summary())
