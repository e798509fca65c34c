"""The progress bar of the commands."""

from rich.console import Console
from rich.progress import BarColumn, MofNCompleteColumn, Progress, TextColumn, TimeElapsedColumn


def progress_bar(shown: bool = True) -> Progress:
    """A progress bar that shows only on a terminal, and leaves no trace."""
    console = Console(stderr=True)
    console.quiet = not (shown and console.is_terminal)  # earlier releases of rich end even a hidden bar with a line
    columns = TextColumn("{task.description}", markup=False), BarColumn(), MofNCompleteColumn(), TimeElapsedColumn()
    return Progress(*columns, console=console, transient=True, disable=console.quiet)
