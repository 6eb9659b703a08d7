"""Install into this Python whatever it lacks of setup.cfg's requirements and extras."""

import subprocess
import sys
from configparser import ConfigParser
from importlib.metadata import PackageNotFoundError, version
from pathlib import Path

from packaging.requirements import Requirement


def is_met(line: str) -> bool:
    requirement = Requirement(line)
    try:
        return requirement.specifier.contains(version(requirement.name), prereleases=True)
    except PackageNotFoundError:
        return False


config = ConfigParser()
config.read(Path(__file__).parents[1] / "setup.cfg")
lists = [config["options"]["install_requires"], *config["options.extras_require"].values()]
if missing := [line for text in lists for line in text.split() if not is_met(line)]:
    print(f"Installing into {sys.prefix}: {' '.join(missing)}", flush=True)
    sys.exit(subprocess.call([sys.executable, "-m", "pip", "install", "-q", *missing]))
