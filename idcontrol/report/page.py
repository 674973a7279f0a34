"""One self-contained HTML page."""

from __future__ import annotations

import base64
import io
import warnings
from collections.abc import Iterator, Sequence
from importlib import resources
from pathlib import Path
from typing import Any

import jinja2
from matplotlib.figure import Figure

from idcontrol._files import PathLike, write_text
from idcontrol.report.tables import Table


class Page:
    """Blocks in reading order. All text is escaped, since names come from users' files."""

    def __init__(self, title: str) -> None:
        self.title = title
        self._blocks: list[tuple[str, Any]] = []

    def section(self, heading: str, explanation: str, *parts: Table | Figure) -> None:
        """A heading, a paragraph, and tables or figures."""
        self._blocks += [("heading", heading), ("text", explanation)]
        for part in parts:
            self.add(part)

    def add(self, part: Table | Figure) -> None:
        """One more table or figure. A wide figure takes the width of the window."""
        if isinstance(part, Table):
            self._blocks.append(("table", part))
        else:
            self._blocks.append(("figure", part))

    def findings(self, lines: Sequence[str], doubts: Sequence[str] = ()) -> None:
        """Highlighted statements, and doubts in another colour."""
        self._blocks += [("findings", lines), ("doubts", doubts)]

    def code(self, source: str) -> None:
        """A listing."""
        self._blocks.append(("code", source))

    def write(self, path: PathLike) -> Path:
        """Write the page atomically."""
        source = resources.files(__package__).joinpath("page.html.j2").read_text(encoding="utf-8")
        template = jinja2.Environment(autoescape=True, trim_blocks=True).from_string(source)
        blocks = [
            (
                kind,
                {"description": heading, "png": _png(part), "wide": part.get_figwidth() > 12}
                if kind == "figure"
                else part,
            )
            for heading, kind, part in self.parts()
        ]
        return write_text(path, template.render(title=self.title, blocks=blocks))

    def parts(self) -> Iterator[tuple[str, str, Any]]:
        """Each block's heading, kind and content."""
        heading = self.title
        for kind, part in self._blocks:
            heading = part if kind == "heading" else heading
            yield heading, kind, part


def _png(figure: Figure) -> str:
    return base64.b64encode(rendered(figure, "png")).decode("ascii")


def rendered(figure: Figure, kind: str) -> bytes:
    """The content of an image file."""
    buffer = io.BytesIO()
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")  # the tables show such names in full
        figure.savefig(buffer, format=kind, dpi=110)
    return buffer.getvalue()
