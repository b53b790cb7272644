"""One HTML file with no outside link. Everything that goes in is escaped here."""

import hashlib
import io
import re
import threading
import warnings
from base64 import b64encode
from collections.abc import Callable, Iterable, Mapping, Sequence
from html import escape
from itertools import islice
from pathlib import Path
from typing import Any

import matplotlib
import polars as pl
from matplotlib.figure import Figure

from torch_wsar.data.tables.writing import write_atomically
from torch_wsar.report.viewer import as_script, assets

_MOST_ROWS, _UNSCROLLED, _MOST_CHARACTERS = 300, 40, 200
# The style is global, so threads take turns.
_DRAWING = threading.RLock()
_STYLE = """
body{font:15px/1.45 system-ui,sans-serif;color:#1c2330;max-width:1100px;margin:2rem auto;padding:0 1rem}
h1{font-size:1.6rem}h2{font-size:1.2rem;margin-top:2.2rem;border-bottom:1px solid #d8dce3}
h3{font-size:1rem;margin:1.4rem 0 0}
table{border-collapse:collapse;font-variant-numeric:tabular-nums}
th,td{padding:.15rem .9rem .15rem 0;text-align:left}
th{border-bottom:1px solid #99a1b0}.scroll{max-height:26rem;overflow:auto}p{color:#4a5466}
svg{max-width:100%;height:auto}figure{display:inline-block;margin:.4rem 0;vertical-align:top}
"""
#: Names are drawn as they are: a dollar sign is not mathematics, and the browser finds the glyphs.
PLOT_STYLE = {
    "svg.fonttype": "none",
    "text.parse_math": False,
    "font.size": 9,
    "axes.spines.top": False,
    "axes.spines.right": False,
}


def _cell(value: object) -> str:
    text = (
        ""
        if value is None
        else f"{value:.4g}"
        if isinstance(value, float) and abs(value) < 1
        else f"{value:.3f}".rstrip("0").rstrip(".")
        if isinstance(value, float)
        else str(value)
    )
    return escape(text[:_MOST_CHARACTERS])


def render(draw: Callable[[], Figure]) -> str:
    """As SVG, whose writer escapes the plot's text."""
    stream = io.StringIO()
    with _DRAWING, matplotlib.rc_context(PLOT_STYLE), warnings.catch_warnings():  # type: ignore[arg-type]
        warnings.filterwarnings("ignore", "Glyph .* missing|constrained_layout")
        draw().savefig(
            stream, format="svg", dpi=110, metadata=dict.fromkeys(("Date", "Creator", "Format", "Type"))
        )
    return stream.getvalue()[stream.getvalue().index("<svg") :]


def for_notebooks(draw: Callable[[], Figure]) -> Figure:
    """A figure that shows itself there, though pyplot knows nothing of it."""
    with _DRAWING, matplotlib.rc_context(PLOT_STYLE):  # type: ignore[arg-type]
        figure = draw()
    vars(figure)["_repr_svg_"] = lambda: render(lambda: figure)
    return figure


class Page:
    def __init__(self, title: str) -> None:
        self.title, self.parts = title, [f"<h1>{escape(title)}</h1>"]
        self.figures: dict[str, str] = {}  #: By a name for its file.
        self._topic = ""
        self._scripts: list[str] = []

    def heading(self, text: str, level: int = 2) -> None:
        self._topic = text
        self.parts.append(f"<h{level}>{escape(text)}</h{level}>")

    def text(self, text: str, strong: bool = False) -> None:
        self.parts.append(f"<p><strong>{escape(text)}</strong></p>" if strong else f"<p>{escape(text)}</p>")

    def table(
        self, titles: Sequence[str], rows: Iterable[Sequence[object]], count: int = 0, scroll: bool = True
    ) -> None:
        """``count`` is the number of rows, if there may be more than are shown."""
        body = "".join(
            "<tr>" + "".join(f"<td>{_cell(value)}</td>" for value in row) + "</tr>"
            for row in islice(rows, _MOST_ROWS)
        )
        head = "".join(f"<th>{_cell(title)}</th>" for title in titles)
        self.parts.append(
            f'<div class="{"scroll" * scroll}">'
            f"<table><thead><tr>{head}</tr></thead><tbody>{body}</tbody></table></div>"
        )
        if count > _MOST_ROWS:
            self.text(f"These are the first {_MOST_ROWS} of {count:,} rows.")

    def frame(self, table: pl.DataFrame) -> None:
        """Without its empty columns. A short one is shown whole."""
        table = table.select(column for column in table if column.null_count() < table.height)
        if table.height:
            self.table(table.columns, table.iter_rows(), table.height, table.height > _UNSCROLLED)

    def figure(self, draw: Callable[[], Figure], topic: str = "") -> None:
        rendered = render(draw)
        words = re.findall("[a-z0-9]+", (topic or self._topic).lower())
        self.figures[f"{'_'.join([f'{len(self.figures) + 1:02d}', *words])[:60]}.svg"] = rendered
        self.parts.append(f"<figure>{rendered}</figure>")

    def viewer(self, recordings: Mapping[str, Any]) -> None:
        """A page has one, of what ``viewer_data`` gives."""
        scripts, style = assets()
        self.parts.append(f'<style>{style}</style><div id="viewer" class="embedded"></div>')
        self._scripts = [*scripts, f'Viewer.of(document.getElementById("viewer"), {as_script(recordings)});']

    def write(self, path: Path) -> None:
        """And each figure by itself, in ``figures/`` beside it."""
        write_atomically(path, self.html())
        for name, rendered in self.figures.items():
            write_atomically(path.parent / "figures" / name, rendered)

    def fragment(self) -> str:
        """Without its title, for a notebook."""
        return "".join(self.parts[1:])

    def html(self) -> str:
        return document(self.title, _STYLE, "".join(self.parts), self._scripts)


def document(title: str, style: str, body: str, scripts: Sequence[str], allowed: str = "") -> str:
    """The browser is told to run no script but these, and to fetch nothing but what is ``allowed``."""
    digests = (b64encode(hashlib.sha256(script.encode()).digest()).decode() for script in scripts)
    runs = " ".join(f"'sha256-{digest}'" for digest in digests) or "'none'"
    policy = f"default-src 'none'; img-src data:; style-src 'unsafe-inline'; script-src {runs}; {allowed}"
    return (
        '<!doctype html><html lang="en"><head><meta charset="utf-8">'
        f'<meta http-equiv="Content-Security-Policy" content="{policy}">'
        '<meta name="viewport" content="width=device-width"><link rel="icon" href="data:,">'
        f"<title>{escape(title)}</title><style>{style}</style></head>"
        f"<body>{body}{''.join(f'<script>{script}</script>' for script in scripts)}</body></html>\n"
    )


def notebook_viewer(recordings: Mapping[str, Any]) -> str:
    """In a frame of its own, which keeps it and the notebook out of each other's way."""
    page = Page("")
    page.parts = ["<style>body{margin:0;max-width:none;padding:0}</style>"]
    page.viewer(recordings)
    frame = 'sandbox="allow-scripts" style="width:100%;height:680px;border:0"'
    return f'<iframe {frame} srcdoc="{escape(page.html())}"></iframe>'
