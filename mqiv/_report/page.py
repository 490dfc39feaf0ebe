"""The page's HTML. Every function here takes plain text, and escapes it."""

import warnings
from base64 import b64encode
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from html import escape
from io import BytesIO
from typing import Any

from mqiv._output.tables import Table

_STYLE = """
body { font: 16px/1.5 system-ui, sans-serif; color: #1c1c1c; background: #fff; max-width: 52rem; margin: 2rem auto;
       padding: 0 1rem; overflow-wrap: anywhere; }
h1 { font-size: 1.6rem; line-height: 1.25; margin-bottom: 0.3rem; }
h2 { font-size: 1.25rem; margin-top: 2.4rem; border-bottom: 1px solid #bbb; }
li { margin: 0.4rem 0; }
figure { margin: 1.8rem 0; }
figcaption p, .note { font-size: 0.9rem; margin: 0.15rem 0 0.4rem; }
.note, .rows { color: #555; }
.scroll, pre { overflow-x: auto; }
table { border-collapse: collapse; font-size: 0.92rem; font-variant-numeric: tabular-nums; overflow-wrap: normal; }
th, td { padding: 0.2rem 0.55rem; border-bottom: 1px solid #e2e2e2; }
td { white-space: nowrap; }
thead th { border-bottom: 1px solid #777; font-weight: 600; vertical-align: bottom; }
tbody th { font-weight: normal; max-width: 24rem; overflow-wrap: break-word; }
img { width: 32rem; max-width: 100%; }
dl { display: grid; grid-template-columns: 11rem minmax(0, 1fr); gap: 0.5rem 1.2rem; }
dt { color: #555; }
dd { margin: 0; white-space: pre-line; }
.finding { font-size: 1.15rem; }
.verdict, .check { border-left: 4px solid #999; padding: 0.2rem 0.8rem; margin: 0.6rem 0; }
.verdict { padding: 0.6rem 0.8rem; background: #f4f4f4; }
.passed { border-color: #0072b2; }
.doubt { border-color: #d55e00; background: #fdf3ec; }
@media screen and (max-width: 36rem) {
  h1 { font-size: 1.35rem; }
  body { padding: 0 0.7rem; }
  table { font-size: 0.75rem; }
  th, td { padding: 0.2rem 0.25rem; }
  thead th { font-weight: normal; }
  dl { display: block; }
  dd { margin-bottom: 0.6rem; }
  .scroll { background: linear-gradient(to left, #fff 1rem, #fff0) right / 2rem 100% no-repeat local,
            linear-gradient(to left, #0004, #0000) right / 0.7rem 100% no-repeat; }
}
@media print {
  html { font-size: 10pt; }
  body { font-size: 1rem; max-width: none; margin: 0; }
  table { font-size: 0.85rem; }
  th, td { padding: 0.15rem 0.4rem; }
  .scroll { overflow: visible; }
  figure, tr, .check, .verdict { break-inside: avoid; }
  h2, h2 + p, figcaption { break-after: avoid; }
  details { display: none; }
}
"""
_PAGE = """<!DOCTYPE html>
<html lang="en">
<head>
<meta charset="utf-8">
<meta name="viewport" content="width=device-width, initial-scale=1">
<meta http-equiv="Content-Security-Policy" content="default-src 'none'; img-src data:; style-src 'unsafe-inline'">
<title>{title}</title>
<style>{style}</style>
</head>
<body>
<h1>{title}</h1>
<p class="rows">{subtitle}</p>
{body}
</body>
</html>
"""


def whole(title: str, subtitle: str, sections: Mapping[str, list[str]]) -> str:
    """`sections` has the HTML under each heading. An empty one is left out."""
    body = "\n".join(f"<h2>{escape(name)}</h2>\n" + "\n".join(parts) for name, parts in sections.items() if parts)
    return _PAGE.format(title=escape(title), subtitle=escape(subtitle), style=_STYLE, body=body)


def paragraph(text: str, kind: str = "", lead: str = "") -> str:
    return (f'<p class="{kind}">' if kind else "<p>") + f"{_led(lead, text)}</p>"


def numbered(items: Iterable[tuple[str, str]]) -> str:
    return f"<ol>{''.join(f'<li>{_led(*each)}</li>' for each in items)}</ol>"


def definitions(facts: Mapping[str, str]) -> str:
    return f"<dl>{''.join(f'<dt>{escape(name)}</dt><dd>{escape(text)}</dd>' for name, text in facts.items())}</dl>"


def folded(summary: str, text: str) -> str:
    return f"<details><summary>{escape(summary)}</summary><pre>{escape(text)}</pre></details>"


def _led(lead: str, text: str) -> str:
    return f"<strong>{escape(lead)}</strong> " * bool(lead) + escape(text)


@dataclass(frozen=True)
class Exhibits:
    """Tables and pictures, each with a line on how to read it and the `rows` that it describes."""

    rows: str

    def _figure(self, title: str, reading: str, content: str, notes: Iterable[str] = ()) -> str:
        caption = f"<strong>{escape(title)}</strong>{paragraph(reading)}"
        below = paragraph(" ".join(notes), "note") if notes else ""
        return f"<figure><figcaption>{caption}</figcaption>{content}{below}{paragraph(self.rows, 'note rows')}</figure>"

    def table(self, table: Table, reading: str, digits: int = 4) -> str:
        content = f'<div class="scroll" tabindex="0">{table.bare_html(digits)}</div>'
        return self._figure(table.heading, reading, content, table.notes)

    def picture(self, title: str, reading: str, draw: Callable[..., Any], rows: int = 6) -> str:
        """An embedded SVG image, drawn without pyplot so that it needs no display and leaves no figure open."""
        import matplotlib
        from matplotlib.figure import Figure

        picture = BytesIO()
        # Text stays text, so the browser's fonts supply the letters that matplotlib's lack.
        settings: Any = {"svg.fonttype": "none", "svg.hashsalt": "mqiv", "text.usetex": False}
        with matplotlib.rc_context(settings), warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Glyph .* missing from|Matplotlib currently does not support")
            figure = Figure(figsize=(5.4, 1.1 + 0.35 * rows), layout="constrained")
            draw(ax=figure.subplots())
            figure.savefig(picture, format="svg", metadata={"Date": None}, bbox_inches="tight")
        source = f"data:image/svg+xml;base64,{b64encode(picture.getvalue()).decode()}"
        return self._figure(title, reading, f'<img alt="{escape(title)}" src="{source}">')
