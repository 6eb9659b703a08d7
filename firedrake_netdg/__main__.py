"""``python -m firedrake_netdg`` is the ``netdg`` command."""

from .cli import main

if __name__ == "__main__":
    raise SystemExit(main())
