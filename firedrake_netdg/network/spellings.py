"""The spellings of units."""

METRES = {"nm": 1e-9, "µm": 1e-6, "mm": 1e-3, "cm": 1e-2, "dm": 0.1, "m": 1.0, "km": 1e3}
METRES |= {"in": 0.0254, "ft": 0.3048}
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
    **dict.fromkeys(["um", "μm", "mum", "micron", "µ", "μ"], "µm"),
    **{"inch": "in", "inche": "in", "foot": "ft", "feet": "ft"},
}


def as_unit(text: str) -> str:
    """The symbol of a unit of length, and any other text as it is."""
    word = text.strip().lower()
    return word if word in METRES else _SPELLINGS.get(word.removesuffix("s"), text.strip())


def same_unit(one: str, other: str) -> bool:
    """Whether two spellings name one unit.

    >>> same_unit("microns", "um"), same_unit("nL/min", "nl / min"), same_unit("mm", "m")
    (True, True, False)
    """
    first, second = (as_unit(text).replace(" ", "").casefold() for text in (one, other))
    return first == second
