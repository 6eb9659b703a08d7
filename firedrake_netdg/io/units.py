"""Units of length, as headers spell them."""

import re

from ..network.spellings import METRES
from ..network.spellings import as_unit as as_unit
from ..network.spellings import same_unit as same_unit

_BRACKETS = re.compile(r"[(\[]([^()\[\]]*)[)\]]")
_SUFFIX = re.compile(r"(?i)(?<=\w)[_ /]([nuµμmck]?m|microns?)$")


def split_unit(name: str) -> tuple[str, str | None]:
    """A column's name and its unit, from "radius [um]", "radius (mm)" or "radius_um"."""
    name = name.strip()
    if match := _BRACKETS.search(name) or _SUFFIX.search(name):
        bare = _BRACKETS.sub("", name) if match.re is _BRACKETS else name[: match.start()]
        return bare.strip(), as_unit(match[1]) or None
    return name, None


def ratio(unit: str | None, target: str | None) -> float | None:
    """How many of `target` make one `unit`, if that is known, in any spelling."""
    if unit is None or target is None or same_unit(unit, target):
        return 1.0
    unit, target = as_unit(unit), as_unit(target)
    if unit not in METRES or target not in METRES:
        return None
    return float(f"{METRES[unit] / METRES[target]:.15g}")


def unit_that_is(times: float, unit: str) -> str | None:
    """The unit that is so many times another."""
    return next((name for name in METRES if ratio(name, unit) == times), None)
