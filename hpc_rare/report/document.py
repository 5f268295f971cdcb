"""A self-contained HTML page, built from plain text, tables and pictures.

Everything that is added is escaped here, so no caller handles markup and users' text stays text.
"""

import base64
from collections.abc import Iterable, Sequence
from html import escape

_STYLE = """
body { font: 10.5pt/1.45 system-ui, sans-serif; color: #1a1a1a; max-width: 52em; margin: 2em auto;
  padding: 0 1em }
h1 { font-size: 1.6em; margin-bottom: .3em }
h2 { font-size: 1.15em; border-bottom: 1px solid #bbb; margin: 1.6em 0 .5em; break-after: avoid }
table { border-collapse: collapse; margin: .5em 0; font-variant-numeric: tabular-nums }
th, td { text-align: left; vertical-align: top; padding: .2em 1.2em .2em 0; white-space: pre-line;
  border-bottom: 1px solid #e4e4e4 }
h1, p, td:last-child { overflow-wrap: anywhere }
tr, img, p { break-inside: avoid }
img { width: 100% }
.answer { font-size: 1.25em; font-weight: 600 }
.warning { border-left: 4px solid #c8402f; padding-left: .8em }
.note { color: #555; break-after: avoid }
.signature { margin-top: 3.5em; border-top: 1px solid; width: 60%; font-size: .9em }
@page { margin: 18mm }
@media print { body { margin: 0; max-width: none } }
"""
_POLICY = "default-src 'none'; img-src data:; style-src 'unsafe-inline'"


class Document:
    def __init__(self, title: str):
        self._title, self._parts = escape(title), list[str]()

    def heading(self, text: str) -> None:
        self._parts.append(f"<h2>{escape(text)}</h2>")

    def paragraph(self, text: str, kind: str = "") -> None:
        """The `kind` is "answer", "warning", "note" or "signature"."""
        self._parts.append(f'<p class="{escape(kind)}">{escape(text)}</p>')

    def table(self, rows: Iterable[Sequence[str]], header: Sequence[str] = ()) -> None:
        def line(tag: str, cells: Sequence[str]) -> str:
            return f"<tr>{''.join(f'<{tag}>{escape(cell)}</{tag}>' for cell in cells)}</tr>"

        head = f"<thead>{line('th', header)}</thead>" * bool(header)
        self._parts.append(f"<table>{head}{''.join(line('td', row) for row in rows)}</table>")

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
