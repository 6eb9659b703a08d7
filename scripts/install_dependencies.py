"""Install into this Python whatever it lacks of setup.cfg's requirements and some of its extras."""

import subprocess
import sys
from argparse import ArgumentParser
from configparser import ConfigParser
from importlib.metadata import PackageNotFoundError, version
from pathlib import Path

from packaging.requirements import Requirement


def is_met(line: str) -> bool:
    requirement = Requirement(line)
    if requirement.marker and not requirement.marker.evaluate():
        return True
    try:
        return requirement.specifier.contains(version(requirement.name), prereleases=True)
    except PackageNotFoundError:
        return False


def missing(*lists: str) -> list[str]:
    return [line for text in lists for line in text.splitlines() if line and not is_met(line)]


def install(lines: list[str], *options: str) -> bool:
    print(f"Installing into {sys.prefix}: {' '.join(lines)}", flush=True)
    return not subprocess.call([sys.executable, "-m", "pip", "install", "-q", *options, *lines])


def main() -> int:
    parser = ArgumentParser(description=__doc__)
    parser.add_argument("extras", nargs="*", help="extras that must install")
    parser.add_argument(
        "--optional", nargs="*", default=[], help="extras to take if they have wheels"
    )
    parser.add_argument("--config", default=Path(__file__).parents[1] / "setup.cfg")
    arguments, config = parser.parse_args(), ConfigParser()
    config.read(arguments.config)
    extras = config["options.extras_require"]
    needed = missing(config["options"]["install_requires"], *(extras[e] for e in arguments.extras))
    if needed and not install(needed):
        return 1
    for extra in arguments.optional:
        for line in missing(extras[extra]):
            if not install([line], "--only-binary", Requirement(line).name):
                print(
                    f"Going on without {line}, of the extra '{extra}': pip has no wheel of it here."
                )
    return 0


if __name__ == "__main__":
    sys.exit(main())
