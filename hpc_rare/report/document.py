"""A self-contained HTML page, built from plain text, tables and pictures.

Everything that is added is escaped here, so no caller handles markup and users' text stays text.
"""

import base64
import itertools
from collections.abc import Iterable, Sequence
from html import escape

_STYLE = """
body { font: 10pt/1.4 system-ui, sans-serif; color: #1a1a1a; max-width: 52em; margin: 2em auto;
  padding: 0 1em }
h1 { font-size: 1.6em; margin-bottom: .3em }
h2 { font-size: 1.15em; border-bottom: 1px solid #bbb; margin: 1.3em 0 .4em; break-after: avoid }
table { border-collapse: collapse; margin: .5em 0; font-variant-numeric: tabular-nums }
th, td { text-align: left; vertical-align: top; padding: .2em 1.2em .2em 0; white-space: pre-line;
  border-bottom: 1px solid #e4e4e4 }
h1, p, td:last-child { overflow-wrap: anywhere }
tr, img, p { break-inside: avoid }
img { width: 100%; max-height: 17.5cm; object-fit: contain }
h1 ~ h1 { break-before: page; margin-top: 2em }
.question { font-size: 1.1em; font-style: italic }
.answer { font-size: 1.25em; font-weight: 600; margin: .4em 0 }
.met, .missed, .open { font-weight: 600; border: 2px solid #b07d00; padding: .4em .8em }
.met { border-color: #2e7d32 }
.missed { border-color: #c8402f }
.warning { border-left: 4px solid #c8402f; padding-left: .8em }
.note { color: #555; font-size: .92em; break-after: avoid }
.signature { margin-top: 3.5em; border-top: 1px solid; width: 60%; font-size: .9em;
  break-before: avoid }
@page { margin: 15mm }
@media print { body { margin: 0; max-width: none; font-size: 9pt } }
"""
_POLICY = "default-src 'none'; img-src data:; style-src 'unsafe-inline'"


class Document:
    def __init__(self, title: str):
        self._title, self._parts = escape(title), list[str]()

    def heading(self, text: str, new_sheet: bool = False) -> None:
        tag = "h1" if new_sheet else "h2"
        self._parts.append(f"<{tag}>{escape(text)}</{tag}>")

    def paragraph(self, text: str, kind: str = "") -> None:
        """The `kind` is one of the classes in the style sheet."""
        self._parts.append(f'<p class="{escape(kind)}">{escape(text)}</p>')

    def table(
        self, rows: Iterable[Sequence[str]], header: Sequence[str] = (), folded: str = ""
    ) -> None:
        """An empty column is left out. If `folded` has words, the table opens from them."""
        if not (rows := list(rows)):
            return
        kept = [any(column) for column in zip(*rows, strict=True)]

        def line(tag: str, cells: Sequence[str]) -> str:
            own = (f"<{tag}>{escape(cell)}</{tag}>" for cell in itertools.compress(cells, kept))
            return f"<tr>{''.join(own)}</tr>"

        head = f"<thead>{line('th', header)}</thead>" * bool(header)
        table = f"<table>{head}{''.join(line('td', row) for row in rows)}</table>"
        summary = f"<summary>{escape(folded)}</summary>"
        self._parts.append(f"<details>{summary}{table}</details>" if folded else table)

    def picture(self, png: bytes, description: str) -> None:
        source = f"data:image/png;base64,{base64.b64encode(png).decode()}"
        self._parts.append(f'<img src="{source}" alt="{escape(description)}">')

    def render(self) -> bytes:
        head = (
            f'<meta charset="utf-8"><meta http-equiv="Content-Security-Policy" content="{_POLICY}">'
            '<meta name="viewport" content="width=device-width, initial-scale=1">'
            f"<title>{self._title}</title><style>{_STYLE}</style>"
        )
        body = "\n".join([f"<h1>{self._title}</h1>", *self._parts])
        page = (
            f'<!DOCTYPE html>\n<html lang="en"><head>{head}</head><body>\n{body}\n</body></html>\n'
        )
        return page.encode(errors="backslashreplace")
