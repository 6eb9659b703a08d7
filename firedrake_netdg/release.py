"""Refusing another release of Firedrake, before any of its modules is imported.

Each folder that uses Firedrake imports this first.
"""

from importlib.metadata import PackageNotFoundError, version

TESTED_FIREDRAKE = "2026.10"


def unknown_firedrake(cause: str) -> ImportError:
    return ImportError(
        f"The internals of Firedrake {version('firedrake')} differ from those that "
        f"firedrake_netdg relies on: {cause}. Use Firedrake {TESTED_FIREDRAKE}."
    )


def require_tested_release() -> None:
    try:
        release = version("firedrake").split(".")[:2]
    except PackageNotFoundError:
        raise ImportError(
            f"Solving needs Firedrake {TESTED_FIREDRAKE}, which this Python does not have."
        ) from None
    if release != TESTED_FIREDRAKE.split("."):
        raise unknown_firedrake("it is another release")


require_tested_release()
