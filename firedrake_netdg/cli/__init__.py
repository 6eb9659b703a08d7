"""The ``netdg`` command: a thin layer over the library."""

import os
import sys
import warnings
from collections.abc import Sequence
from importlib import import_module
from io import TextIOWrapper

from ..errors import NetworkError, with_flags
from .arguments import parse


def main(argv: Sequence[str] | None = None) -> int:
    arguments, petsc_options = parse(sys.argv[1:] if argv is None else argv)
    os.environ.setdefault("OMP_NUM_THREADS", "1")
    os.environ.setdefault("MPLBACKEND", "Agg")
    if "-options_left" not in petsc_options:  # we name unused options ourselves, in one line
        os.environ["FIREDRAKE_DISABLE_OPTIONS_LEFT"] = "1"
    sys.argv[1:] = petsc_options  # PETSc reads these when Firedrake is imported
    if isinstance(sys.stdout, TextIOWrapper):  # labels must not fail in an ASCII locale
        sys.stdout.reconfigure(errors="backslashreplace")
    from . import commands

    errors: tuple[type[Exception], ...] = (NetworkError,)
    is_root = True

    def tell(kind: str, message: object) -> None:
        if is_root:
            print(f"netdg: {kind}: {commands.message_text(message)}", file=sys.stderr)

    if arguments.command != "check":
        try:
            import_module("..mesh", __name__)  # which checks Firedrake's release before it starts
            import firedrake
        except ImportError as error:
            remedy = "Activate Firedrake's environment; `make install` in a clone builds one."
            tell("error", f"{str(error).rstrip('.')}. {remedy}")
            return 1
        errors += (firedrake.ConvergenceError, firedrake.PETSc.Error)
        is_root = firedrake.COMM_WORLD.rank == 0

    with warnings.catch_warnings():
        warnings.showwarning = lambda message, *_, **__: tell("warning", with_flags(message))
        try:
            return getattr(commands, arguments.command)(arguments)
        except errors as error:
            tell("error", error)
        except MemoryError:
            tell("error", "Out of memory. Use a larger --h or a lower --degree.")
        except KeyboardInterrupt:
            return 130
    return 1
