"""Units of length, as headers spell them."""

import re

_METRES = {"nm": 1e-9, "µm": 1e-6, "mm": 1e-3, "cm": 1e-2, "dm": 0.1, "m": 1.0, "km": 1e3}
_METRES |= {"in": 0.0254, "ft": 0.3048}
_PREFIXES = {
    "nano": "n",
    "micro": "µ",
    "milli": "m",
    "centi": "c",
    "deci": "d",
    "kilo": "k",
    "": "",
}
_SPELLINGS = {
    **{
        f"{word}{metre}": f"{letter}m"
        for word, letter in _PREFIXES.items()
        for metre in ("meter", "metre")
    },
    **dict.fromkeys(["um", "μm", "mum", "micron"], "µm"),
    **{"inch": "in", "inche": "in", "foot": "ft", "feet": "ft"},
}
_BRACKETS = re.compile(r"[(\[]([^()\[\]]*)[)\]]")
_SUFFIX = re.compile(r"(?i)(?<=\w)[_ /]([nuµμmck]?m|microns?)$")


def as_unit(text: str) -> str:
    """The symbol of a unit of length, and any other text as it is."""
    word = text.strip().lower()
    return word if word in _METRES else _SPELLINGS.get(word.removesuffix("s"), text.strip())


def split_unit(name: str) -> tuple[str, str | None]:
    """A column's name and its unit, from "radius [um]", "radius (mm)" or "radius_um"."""
    name = name.strip()
    if match := _BRACKETS.search(name) or _SUFFIX.search(name):
        bare = _BRACKETS.sub("", name) if match.re is _BRACKETS else name[: match.start()]
        return bare.strip(), as_unit(match[1]) or None
    return name, None


def ratio(unit: str | None, target: str | None) -> float | None:
    """How many of `target` make one `unit`, if that is known."""
    if unit == target or unit is None or target is None:
        return 1.0
    if unit not in _METRES or target not in _METRES:
        return None
    return float(f"{_METRES[unit] / _METRES[target]:.15g}")


def unit_that_is(times: float, unit: str) -> str | None:
    """The unit that is so many times another."""
    return next((name for name in _METRES if ratio(name, unit) == times), None)
