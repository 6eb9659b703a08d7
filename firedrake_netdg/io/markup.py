"""XML as a tree of plain elements, with line numbers and with no recursion."""

import re
from collections.abc import Iterator
from dataclasses import dataclass, field
from xml.parsers import expat

from .headers import MOST_NESTING
from .source import Source
from .text import FileError

_ENDS_EARLY = ("no element found", "unclosed token", "unclosed CDATA section", "partial character")


@dataclass(slots=True)
class Element:
    """Its tag is in lower case, without a namespace's prefix."""

    tag: str
    attributes: dict[str, str]
    line: int
    children: list["Element"] = field(default_factory=list)
    text: str = ""

    def named(self, *tags: str) -> list["Element"]:
        return [child for child in self.children if child.tag in tags]

    def below(self, *tags: str) -> Iterator["Element"]:
        """At any depth, in the file's order."""
        pending = self.children[::-1]
        while pending:
            element = pending.pop()
            if element.tag in tags:
                yield element
            pending += element.children[::-1]


def parse(source: Source) -> Element:
    """An element that holds the document's root."""
    # The text is decoded already, whatever its declaration says.
    text = re.sub(r"^\s*<\?xml[^>]*>", lambda match: "\n" * match[0].count("\n"), source.text)
    parser, stack = expat.ParserCreate(), [Element("", {}, 1)]
    parts: list[list[str]] = [[]]

    def fail(cause: str) -> FileError:
        return FileError.at(source.path, parser.CurrentLineNumber, cause)

    def start(tag: str, attributes: dict[str, str]) -> None:
        if len(stack) > MOST_NESTING:
            raise fail(f"the XML is nested more than {MOST_NESTING} deep. No program writes that.")
        element = Element(tag.rpartition(":")[2].lower(), attributes, parser.CurrentLineNumber)
        stack[-1].children.append(element)
        stack.append(element)
        parts.append([])

    def end(_: str) -> None:
        stack.pop().text = "".join(parts.pop()).strip()

    def entity(*_: object) -> None:
        raise fail("XML entities are not read. Write out their text.")

    parser.StartElementHandler, parser.EndElementHandler = start, end
    parser.CharacterDataHandler = lambda data: parts[-1].append(data)
    parser.EntityDeclHandler = entity
    try:
        parser.Parse(text, True)
    except expat.ExpatError as error:
        cause = expat.ErrorString(error.code)
        remedy = "Is the file cut short?" if cause in _ENDS_EARLY else "Correct the XML there."
        raise fail(f"{cause}. {remedy}") from None
    return stack[0]
