"""report.html: a run or a frontier as one page that needs nothing else, made from its files."""

from pathlib import Path

from hpc_cep.case.case import Study
from hpc_cep.results import names
from hpc_cep.results.reading import read_json, read_run
from hpc_cep.results.report import answer, special, views
from hpc_cep.results.report.outcome import Outcome
from hpc_cep.results.report.page import Page, write_page


def write_report(folder: Path, study: Study | None = None) -> Path:
    """`study` saves reading the run's own again."""
    is_frontier = (folder / names.FRONTIER_TABLE).is_file() and not (folder / names.CASE).exists()
    page = _frontier(folder) if is_frontier else _run(folder, study or read_run(folder))
    write_page(page, folder / names.REPORT)
    return folder / names.REPORT


def _run(folder: Path, study: Study) -> Page:
    summary = read_json(folder / names.SUMMARY)
    title, ending = answer.title(study, folder), [views.bounds(folder, study.case, summary)]
    ending.append(answer.about(study, summary))
    if summary.get("objective") is None:
        return Page(title, study.description, [answer.no_plan(summary), *ending])
    outcome = Outcome(folder, study.case, summary)
    sections = [
        answer.answer(outcome),
        views.grid(outcome),
        *(view(outcome) for view in special.VIEWS),
        views.capacity(outcome),
        views.costs(outcome),
        views.dispatch(outcome),
        views.prices(outcome),
        *ending,
    ]
    return Page(title, study.description, sections, outcome.grid.shared())


def _frontier(folder: Path) -> Page:
    return Page("Cost against emissions", "", [special.frontier(folder)])
