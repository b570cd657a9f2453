"""Write report.html: a run or a frontier as one self-contained page, made from its files."""

from pathlib import Path

from hpc_cep.case.case import CheckedStudy
from hpc_cep.results import names
from hpc_cep.results.audit.shares import ALONE, Readers
from hpc_cep.results.reading import read_json, read_run
from hpc_cep.results.report import (
    answer,
    foresight,
    full_series,
    prices,
    ranges,
    reliability,
    special,
    tree,
    views,
)
from hpc_cep.results.report.data import ReportData
from hpc_cep.results.report.page import Page, write_page


def write_report(folder: Path, study: CheckedStudy | None = None, readers: Readers = ALONE) -> Path:
    """Write a run's or frontier's report, and return its path. `study` saves reading it again."""
    if (folder / names.FRONTIER_TABLE).is_file() and not (folder / names.CASE).exists():
        page = Page("Cost against emissions", "", [special.frontier_section(folder)])
    else:
        page = _run_page(folder, study or read_run(folder), readers)
    write_page(page, folder / names.REPORT)
    return folder / names.REPORT


def _run_page(folder: Path, study: CheckedStudy, readers: Readers) -> Page:
    """Assemble the sections of a run's report, which are few if it has no plan."""
    summary, title = read_json(folder / names.SUMMARY), answer.page_title(study, folder)
    ending = [views.bounds_section(folder, study.case, summary), answer.run_section(study, summary)]
    if summary.get("objective") is None:
        return Page(title, study.description, [answer.no_plan_section(summary), *ending])
    data = ReportData(folder, study.case, summary, readers)
    sections = [
        answer.answer_section(data),
        full_series.full_series_section(data),
        tree.tree_section(data),
        foresight.myopic_section(data),
        foresight.values_section(data),
        views.grid_section(data),
        *(section(data) for section in special.SECTIONS),
        views.capacity_section(data),
        reliability.reliability_section(data),
        ranges.ranges_section(data),
        views.costs_section(data),
        views.dispatch_section(data),
        views.prices_section(data),
        prices.shadow_prices_section(data),
        prices.profits_section(data),
        *ending,
    ]
    return Page(title, study.description, sections, data.grid.shared_spec())
