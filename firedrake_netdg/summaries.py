"""The short tables that notebooks show."""

from collections.abc import Iterable
from html import escape


def html_table(title: str, rows: Iterable[tuple[str, object]]) -> str:
    """Rows with no value are left out. All text is escaped, as names come from users' files."""

    def cell(tag: str, text: object, more: str = "") -> str:
        # These classes keep MathJax from reading a name between dollars as a formula.
        style = 'class="tex2jax_ignore mathjax_ignore" style="text-align: left"'
        return f"<{tag} {style}{more}>{escape(str(text))}</{tag}>"

    body = (
        f"<tr>{cell('th', name)}{cell('td', value)}</tr>" for name, value in rows if value != ""
    )
    heading = cell("th", title, ' colspan="2"')
    return f"<table><thead><tr>{heading}</tr></thead><tbody>{''.join(body)}</tbody></table>"
