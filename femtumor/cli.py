"""The `femtumor` command. Heavy imports wait inside the commands, so that `--help` is quick."""

import sys
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Annotated, NoReturn

import typer

from femtumor._errors import FemtumorError
from femtumor._launch import INTERRUPTED, is_first_rank, join_other_ranks, stop

app = typer.Typer(
    help="Simulate tumour growth on any geometry. To begin: femtumor example",
    add_completion=False,
    no_args_is_help=True,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
    context_settings={"help_option_names": ["-h", "--help"]},
)

CaseFile = Annotated[Path, typer.Argument(metavar="CASE.toml", help="The case file.")]


@app.command()
def run(
    case: CaseFile,
    out: Annotated[
        Path | None,
        typer.Option(metavar="DIR", help="The results folder.  [default: output/CASE]"),
    ] = None,
    overrides: Annotated[
        list[str] | None,
        typer.Option("--set", metavar="KEY=VALUE", help="Replace a setting, as in time.end=3."),
    ] = None,
    resume: Annotated[
        bool, typer.Option("--resume", help="Go on from the folder's checkpoint.")
    ] = False,
    overwrite: Annotated[
        bool, typer.Option("--overwrite", help="Replace the folder's results.")
    ] = False,
) -> None:
    """Run a case, alone or under mpirun."""
    from femtumor.case import Case

    settings = Case.from_file(case, overrides or ())

    from femtumor.simulation import Simulation

    Simulation(settings, out or Path("output", case.stem), resume=resume, overwrite=overwrite).run()


@app.command()
def check(case: CaseFile) -> None:
    """Validate a case; report its regions, boundaries and mesh quality."""
    from femtumor.case import Case

    settings = Case.from_file(case)

    from femtumor.simulation import Simulation

    _say(Simulation(settings)._report())


@app.command()
def plot(
    folder: Annotated[Path, typer.Argument(metavar="DIR", help="A results folder.")],
    animate: Annotated[bool, typer.Option("--animate", help="Also make an animation.")] = False,
) -> None:
    """Draw pictures of a run into its folder."""
    from femtumor.results.reading import Results

    for picture in Results(folder).plot(animate=animate):
        _say(f"Wrote {picture}")


@app.command()
def example(
    name: Annotated[
        str | None, typer.Argument(metavar="NAME", help="The case to write into this folder.")
    ] = None,
) -> None:
    """List the packaged cases, or write one out to start from."""
    from femtumor import _packaged

    if name is None:
        examples = _packaged.descriptions()
        for known, description in examples.items():
            _say(f"{known:<{max(map(len, examples))}}  {description}")
        _say("\nTo write one into this folder: femtumor example NAME")
    elif is_first_rank():
        files = _packaged.write(name, Path())
        _say(f"Wrote {' and '.join(map(str, files))}. To run it: femtumor run {files[0]}")


def _say(text: str) -> None:
    if is_first_rank():
        typer.echo(text)


@contextmanager
def _one_message() -> Iterator[None]:
    try:
        yield
    except FemtumorError as error:
        stop(f"Error: {error}", 1)
    except typer.TyperException as error:
        message = error.format_message()
        is_help = message.startswith("Usage:")
        stop(message if is_help else f"Error: {message} See `femtumor --help`.", error.exit_code)
    except MemoryError:
        stop("Error: out of memory. Raise mesh.size, or spread the run over more machines.", 1)


def main(arguments: Sequence[str] | None = None) -> NoReturn:
    join_other_ranks()
    with _one_message():
        status = app(arguments, prog_name="femtumor", standalone_mode=False)
    if status == INTERRUPTED:  # what Typer makes of a KeyboardInterrupt
        stop("Interrupted.", INTERRUPTED)
    sys.exit(status or 0)
