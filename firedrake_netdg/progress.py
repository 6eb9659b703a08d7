"""Progress on long work. It shows at a terminal only."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from threading import Event, Thread


@contextmanager
def stage(description: str, show: bool = True) -> Iterator[None]:
    """Show what is being done, and for how long, until the block ends."""
    from tqdm import tqdm

    disable = None if show else True
    with tqdm(
        desc=description, bar_format="{desc} [{elapsed}]", leave=False, disable=disable
    ) as bar:
        done = Event()

        def tick() -> None:
            while not done.wait(0.5):
                bar.refresh()

        clock = Thread(target=tick, daemon=True)
        clock.start()
        try:
            yield
        finally:
            done.set()
            clock.join()


@contextmanager
def simulated_time(
    description: str, start: float, until: float, show: bool = True
) -> Iterator[Callable[[float], None]]:
    """Show a bar over the time of a run. It gives the function to call with each new time."""
    from tqdm import tqdm

    layout = "{desc}: {percentage:3.0f}%|{bar}| [{elapsed}<{remaining}{postfix}]"
    disable = None if show else True
    with tqdm(desc=description, total=1.0, bar_format=layout, miniters=0, disable=disable) as bar:

        def reach(time: float) -> None:
            bar.set_postfix_str(f"t = {time:.4g} of {until:.4g}", refresh=False)
            bar.update(min((time - start) / (until - start), 1) - bar.n)

        yield reach
