"""The progress bar behind ``verbose=True``."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager


@contextmanager
def progress_bar(verbose: bool, title: str) -> Iterator[Callable[..., None]]:
    """Yields a function that counts one iteration and shows its keyword figures."""
    if not verbose:
        yield lambda **figures: None
        return
    from tqdm import tqdm

    with tqdm(desc=title) as bar:

        def report(**figures: float) -> None:
            bar.set_postfix({name: f"{figure:.6g}" for name, figure in figures.items()}, refresh=False)
            bar.update()

        yield report
