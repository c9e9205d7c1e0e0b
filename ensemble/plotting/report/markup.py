"""The HTML of the report. Every function escapes the text that it is given."""

from collections.abc import Iterable, Sequence
from html import escape

from ensemble.plotting.figures.axes import Panel
from ensemble.plotting.report.svg import drawn, figure_html, map_shape, report_style

# The width of a figure in points, by the number of figures in its row.
_FIGURE_WIDTHS = {"two": 450, "three": 360, "four": 282}
_STYLE = """
body{margin:0 auto;padding:24px 20px 48px;max-width:1160px;font:15px/1.45 system-ui,sans-serif;color:#1c2430;
background:#fff;overflow-wrap:anywhere}
h1{margin:0;font-size:28px;line-height:1.2}
h2{margin:30px 0 4px;padding-top:18px;border-top:1px solid #dde1e6;font-size:19px;break-after:avoid}
p{margin:4px 0 10px;max-width:54em;color:#47515f;break-after:avoid}
header p{max-width:none;font-size:16px}
.cards{display:grid;grid-template-columns:1fr 1fr 1fr 1.6fr;gap:12px;margin:14px 0 20px}
.card{padding:10px 14px;border:1px solid #dde1e6;border-top:4px solid #aab2bd;border-radius:6px;break-inside:avoid}
.card small{display:block;font-size:12px;letter-spacing:.05em;text-transform:uppercase;color:#5a6472}
.card strong{display:block;font-size:20px;line-height:1.25;margin:2px 0}
.card p{margin:2px 0 0;font-size:13.5px}
section>.card{margin:-8px 0 20px}
section>.card p{max-width:none}
.good{border-top-color:#0072b2}
.notice{border-top-color:#d55e00}
.figures{display:grid;grid-template-columns:repeat(3,minmax(0,1fr));gap:14px 20px;margin:12px 0}
.figures.four{grid-template-columns:repeat(4,minmax(0,1fr));column-gap:12px}
.figures.two{grid-template-columns:repeat(2,minmax(0,1fr))}
figure{margin:0;max-width:530px;break-inside:avoid}
figcaption{font-size:14px;font-weight:600}
.plot{display:block;width:100%;overflow:visible}
.plot text{font-family:inherit!important}
.fine image{image-rendering:auto!important}
.legend{display:flex;flex-wrap:wrap;justify-content:center;gap:0 14px;margin:2px 0 0;padding:0;list-style:none;
font-size:12.5px;color:#47515f}
.legend svg{margin-right:5px}
.table{overflow-x:auto;margin:10px 0}
table{border-collapse:collapse;font-size:14px;font-variant-numeric:tabular-nums}
th,td{padding:4px 20px 4px 0;border-bottom:1px solid #eaedf0;text-align:left;vertical-align:top}
th{overflow-wrap:normal;font-weight:600}
thead th{vertical-align:bottom;border-color:#aab2bd}
thead+tbody td,thead th+th{text-align:right;overflow-wrap:normal}
tr{break-inside:avoid}
@media screen and (max-width:960px){.cards,.figures,.figures.four{grid-template-columns:repeat(2,minmax(0,1fr))}}
@media screen and (max-width:600px){body{padding:16px 12px}
.figures,.figures.two,.figures.four{grid-template-columns:minmax(0,1fr)}
.card:nth-child(n+3){grid-column:span 2}}
@media print{body{padding:0;zoom:.72;max-width:none}.table{overflow:visible}}
"""


def page(title: str, body: Iterable[str]) -> str:
    # With this policy, a browser runs no script in the page and fetches nothing from the network.
    policy = "default-src 'none'; img-src data:; style-src 'unsafe-inline'"
    return "\n".join(
        [
            '<!doctype html>\n<html lang="en"><head><meta charset="utf-8">',
            '<meta name="viewport" content="width=device-width, initial-scale=1">',
            f'<meta http-equiv="Content-Security-Policy" content="{policy}">',
            f"<title>{escape(title)}</title><style>{_STYLE}</style></head><body>",
            *body,
            "</body></html>\n",
        ]
    )


def header(title: str, line: str) -> str:
    return f"<header><h1>{escape(title)}</h1>{paragraph(line)}</header>"


def section(title: str, parts: Iterable[str]) -> str:
    """A section with its heading, or nothing if it has no parts."""
    content = "\n".join(parts)
    heading = f"<h2>{escape(title)}</h2>" if title else ""
    return f"<section>{heading}\n{content}</section>" if content else ""


def paragraph(text: str) -> str:
    text = text.replace("+/-", "±").replace(" × ", "\N{NO-BREAK SPACE}×\N{NO-BREAK SPACE}")
    return f"<p>{escape(text)}</p>"


def card(topic: str, answer: str, text: str, tone: str = "") -> str:
    heading = f"<small>{escape(topic)}</small><strong>{escape(answer)}</strong>"
    return f'<div class="card {tone}">{heading}{paragraph(text)}</div>'


def cards(items: Iterable[str]) -> str:
    return f'<div class="cards">{"".join(items)}</div>'


def figures(panels: Sequence[Panel]) -> str:
    """Draw panels in rows of three, or of two or four if that fills the rows. Wide maps come in twos."""
    with report_style():
        axes = [drawn(panel) for panel in panels]
        in_fours = len(axes) % 4 == 0 and len(axes) % 3 != 0
        in_twos = len(axes) < 3 or (len(axes) % 2 == 0 and all((map_shape(ax) or 1) < 0.65 for ax in axes))
        if in_twos:
            style = "two"
        elif in_fours:
            style = "four"
        else:
            style = "three"
        content = "\n".join(figure_html(ax, _FIGURE_WIDTHS[style]) for ax in axes)
    return content and f'<div class="figures {style}">{content}</div>'


def table(rows: Iterable[Sequence[str]], headings: Sequence[str] = ()) -> str:
    """The first cell of each row is its name. In a table with `headings`, the others are aligned as numbers."""
    head = "".join(f"<th>{escape(heading)}</th>" for heading in headings)
    if head:
        head = f"<thead><tr>{head}</tr></thead>"
    body = "".join(_table_row(*row) for row in rows)
    return f'<div class="table"><table>{head}<tbody>{body}</tbody></table></div>'


def _table_row(name: str, *cells: str) -> str:
    data = "".join(f"<td>{escape(cell)}</td>" for cell in cells)
    return f"<tr><th>{escape(name)}</th>{data}</tr>"
