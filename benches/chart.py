"""Draws the CPU time for each request as SVG."""

from collections.abc import Sequence
from html import escape
from itertools import groupby

from report import Bar

_WIDTH, _BARS_LEFT, _LONGEST_BAR, _ROW = 720, 270, 380, 24
# A card of its own keeps it legible on any page, whatever scheme the browser prefers.
_STYLE = """
text { font: 13px system-ui, sans-serif; fill: #1f2328 }
.heading { font-weight: 600 }
.card { fill: #ffffff; stroke: #d0d7de }
.ours { fill: #0969da }
.peer { fill: #8c959f }
@media (prefers-color-scheme: dark) {
  text { fill: #e6edf3 }
  .card { fill: #0d1117; stroke: #30363d }
  .ours { fill: #4493f8 }
  .peer { fill: #6e7681 }
}
"""
_TITLE = "CPU time for each request, as a ratio to jwt_authn + rbac (less is better)"


def draw(bars: Sequence[Bar]) -> str:
    scale, y = _LONGEST_BAR / max(bar.ratio for bar in bars), 30
    shapes = [f'<text class="heading" x="20" y="{y}" style="font-size: 15px">{_TITLE}</text>']
    for group, members in groupby(bars, lambda bar: bar.group):
        y += _ROW + 10
        shapes.append(f'<text class="heading" x="20" y="{y}">{escape(group)}</text>')
        for bar in sorted(members, key=lambda bar: bar.ratio):
            y += _ROW
            length, kind = round(bar.ratio * scale), "ours" if bar.title.startswith("erp-authz") else "peer"
            shapes += [
                f'<text x="32" y="{y}">{escape(bar.title)}</text>',
                f'<rect class="{kind}" x="{_BARS_LEFT}" y="{y - 13}" width="{length}" height="17" rx="2"/>',
                f'<text x="{_BARS_LEFT + length + 8}" y="{y}">{bar.ratio:.2f}</text>',
            ]
    height = y + _ROW
    frame = f'width="{_WIDTH}" height="{height}" viewBox="0 0 {_WIDTH} {height}"'
    lines = [
        f'<svg xmlns="http://www.w3.org/2000/svg" {frame} role="img">',
        f"<title>{_TITLE}</title>",
        f"<style>{_STYLE}</style>",
        f'<rect class="card" x="0.5" y="0.5" width="{_WIDTH - 1}" height="{height - 1}" rx="6"/>',
        *shapes,
        "</svg>",
    ]
    return "\n".join(lines) + "\n"
