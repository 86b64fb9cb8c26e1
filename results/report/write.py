"""`brinkflow report`: one HTML file that needs nothing beside it. For one process.

The modules beside this one turn the results into plain texts and numbers. `page.html.jinja` escapes
those, and `page.js` draws the curves and maps with Plotly, whose code is in the file too.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from datetime import date
from pathlib import Path

import jinja2
from markupsafe import Markup
from plotly.offline import get_plotlyjs

from brinkflow.core.errors import InputError, naming
from brinkflow.results.folder import (
    MANIFEST,
    REPORT,
    STUDY,
    SUMMARY,
    UNFINISHED,
    Folder,
    locked_for_reading,
)
from brinkflow.results.pictures.options import Options
from brinkflow.results.report import certainty, inputs
from brinkflow.results.report.answers import Answers
from brinkflow.results.report.budgets import budgets
from brinkflow.results.report.charts import charts
from brinkflow.results.report.maps import maps
from brinkflow.results.report.quantities import Quantities
from brinkflow.results.report.subject import Subject

_HERE = Path(__file__).parent


def write_report(path: Path, options: Options, title: str | None = None) -> Path:
    """Write the report of a finished run or study into its output folder, and return its path.

    Args:
        options: Of these, the unit of time counts.
        title: By default, the name of the case's file.
    """
    with naming(file=str(path)), _locked(path) as folder:
        subject = Subject(path, options)
        if folder is None:
            raise InputError(
                f"its {MANIFEST} is missing. Restore that file, or run the case again."
            )
        if (path / REPORT).exists() and not folder.owns(REPORT):
            raise InputError(f"its '{REPORT}' was not written by Brinkflow. Move that file.")
        page = subject.run.read(lambda: _page(subject, title or _default_title(subject, path)))
        folder.claim([REPORT])
        with folder.replacing(REPORT) as draft:
            draft.write_text(page, encoding="utf-8", errors="replace")
    return path / REPORT


@contextmanager
def _locked(path: Path) -> Iterator[Folder | None]:
    """The output folder, whose results no run can replace meanwhile; None if it is none."""
    if not (path / MANIFEST).exists():
        yield None
        return
    with locked_for_reading(path, "Or make the report in a copy of the folder.") as folder:
        has_results = any(map(folder.owns, (STUDY, SUMMARY, UNFINISHED)))
        if not has_results and any(path.glob(f"*/{MANIFEST}")):  # levels, or rounds
            raise InputError("its run or study has not finished. Finish it with --restart.")
        yield folder


def _default_title(subject: Subject, path: Path) -> str:
    file = subject.record and subject.record["file"]
    return Path(file).stem if file else path.resolve().name.removesuffix(".out")


def _page(subject: Subject, title: str) -> str:
    environment = jinja2.Environment(
        loader=jinja2.FileSystemLoader(_HERE),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.policies["json.dumps_kwargs"] = {"separators": (",", ":"), "allow_nan": False}
    quantities = Quantities(subject)
    answers = Answers(subject, quantities)
    curves, curves_left_out = charts(subject)
    figures, views, maps_left_out = maps(subject)
    today = date.today()
    return environment.get_template("page.html.jinja").render(
        title=title,
        today=f"{today.day} {today:%B %Y}",
        questions=answers.questions(),
        setting=answers.setting(),
        verdict=certainty.verdict(subject),
        cards=answers.cards(),
        answers=list(answers.tables()),
        charts=curves,
        charts_left_out=curves_left_out,
        maps=figures,
        views=views,
        maps_left_out=maps_left_out,
        budgets=list(budgets(subject)),
        evidence=list(certainty.evidence(subject, quantities)),
        record=subject.record,
        blocks=list(inputs.blocks(subject)),
        files=inputs.files(subject),
        restarts=list(inputs.restarts(subject)),
        method=inputs.method(subject),
        style=Markup((_HERE / "page.css").read_text(encoding="utf-8")),
        script=Markup((_HERE / "page.js").read_text(encoding="utf-8")),
        plotly=Markup(get_plotlyjs()),
    )
