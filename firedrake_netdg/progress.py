"""Progress on long work. It shows at a terminal only."""

from collections.abc import Iterable, Iterator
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


def steps(count: int, description: str, show: bool = True) -> Iterable[int]:
    """1 to `count`, with a progress bar."""
    from tqdm import tqdm

    return tqdm(range(1, count + 1), desc=description, unit="step", disable=None if show else True)
