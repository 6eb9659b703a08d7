"""The statistics of fracture sets, in TOML. docs/random-networks.md has the keys."""

import re
import tomllib
from collections.abc import Collection, Mapping
from numbers import Real

import numpy as np

from ...errors import NetworkError, counted, listing, prefixing_errors, printable
from ...meshing.rounding import EXACT
from ...meshing.sets import FractureSet, draw
from ..headers import MOST_NESTING
from ..polygons import Fractures
from ..source import Source
from ..text import NOT_UTF8, FileError

_NEEDED = ("dip", "dip_direction", "kappa", "radius")
#: The time that tomllib takes grows with the square of a key's number of parts.
_DEEP_KEY = re.compile(
    rf"""(?:\.[ \t]*+(?:[\w-]++|"(?:[^"\\\n]|\\.)*+"|'[^'\n]*+')[ \t]*+){{{MOST_NESTING}}}"""
)


def read_sets(source: Source) -> Fractures:
    text = source.text
    if NOT_UTF8 in source.notes:
        source.warn(
            "TOML must be UTF-8, but this file is not. It was read as Windows-1252, which may "
            "garble its names. Save it as UTF-8, or pass its encoding= (--encoding)."
        )
    if deep := _DEEP_KEY.search(text):
        line = text.count("\n", 0, deep.start()) + 1
        raise FileError.at(
            source.path,
            line,
            f"a key has more than {MOST_NESTING} dotted parts. "
            "The keys of a set have at most three, as in data.aperture.scale.",
        )
    try:
        content = tomllib.loads(text)
    except (tomllib.TOMLDecodeError, RecursionError) as error:
        raise NetworkError(f"it is no TOML: {printable(error)}.") from None
    _checked_table(content, "the file", ("box", "set"), ("seed", "corners", "between"))
    tables = content["set"] if isinstance(content["set"], list) else [content["set"]]
    sets = [_set(table, f"set {number}") for number, table in enumerate(tables)]
    seed = content.get("seed", 0) if source.seed is None else source.seed
    polygons, data = draw(sets, content["box"], seed, content.get("corners"))
    source.note(f"{counted(len(polygons), 'disc')}, drawn with the seed {seed}")
    meshing = {"tolerance": EXACT} | {key: content[key] for key in content if key == "between"}
    return Fractures(polygons, None, data, np.array(content["box"], dtype=float), meshing=meshing)


def _checked_table(
    table: object, place: str, needed: Collection[str], optional: Collection[str]
) -> dict:
    """Return a TOML table, if it has all `needed` keys and no others than the `optional` ones."""
    if not isinstance(table, Mapping):
        raise NetworkError(f"{place} must be a table.")
    if unknown := [key for key in table if key not in (*needed, *optional)]:
        known = ", ".join([*needed, *optional])
        raise NetworkError(f"{place} has no use for {listing(unknown)}. Its keys are {known}.")
    if missing := [key for key in needed if key not in table]:
        raise NetworkError(f"{place} needs {listing(missing)}.")
    return dict(table)


def _set(entry: object, place: str) -> FractureSet:
    table = _checked_table(entry, place, _NEEDED, ("p32", "count", "name", "data"))
    data = table.get("data", {})
    _checked_table(data, f"the data of {place}", (), data)
    if not isinstance(table.get("name", ""), str | int):
        raise NetworkError(f"the name of {place} must be text.")
    laws = {name: _law(value, f"{printable(name)} of {place}") for name, value in data.items()}
    radius = _law(table["radius"], f"the radius of {place}")
    with prefixing_errors(f"in {place}"):
        return FractureSet(**table | {"radius": radius, "data": laws})


def _law(value: object, place: str) -> object:
    """A number, one of SciPy's distributions with its arguments, or a power of the radius."""
    from scipy import stats

    if not isinstance(value, Mapping):
        return value
    numbers = {key: item for key, item in value.items() if key != "distribution"}
    if words := [key for key, item in numbers.items() if not isinstance(item, Real)]:
        raise NetworkError(f"{place} needs a number for {listing(words)}.")
    if "distribution" not in value:
        _checked_table(value, f"{place}, which names no distribution,", ("factor", "exponent"), ())
        return lambda radii: value["factor"] * radii ** value["exponent"]
    family = vars(stats).get(str(value["distribution"]))
    if not isinstance(family, stats.rv_continuous):
        raise NetworkError(
            f"{place} names {printable(value['distribution'])!r}, which is no continuous "
            "distribution of scipy.stats, such as lognorm, truncpareto, expon or uniform."
        )
    _checked_table(
        numbers, place, (family.shapes or "").replace(",", " ").split(), ("loc", "scale")
    )
    if np.isnan((law := family(**numbers)).support()).any():
        raise NetworkError(f"{place} has arguments that scipy.stats.{family.name} does not allow.")
    return law
