"""Everything that is made from the stored cells."""

from collections.abc import Mapping, Sequence

from jaxmc._study.folder import EXPONENTS, FIGURES, REPORT, RESULTS, Folder
from jaxmc._study.gallery import pictures
from jaxmc._study.grid import Cell
from jaxmc._study.reading import StudyFile
from jaxmc._study.record import Record
from jaxmc._study.report import report_html
from jaxmc._study.summary import summarise
from jaxmc._study.tables import exponents_csv, results_csv


def write_outputs(
    folder: Folder, file: StudyFile, cells: Sequence[Cell], records: Mapping[Cell, Record]
) -> None:
    """Write the tables first, as they matter most, then the figures and the report."""
    curves = summarise(records)
    folder.publish(RESULTS, results_csv(cells, records))
    folder.publish(EXPONENTS, exponents_csv(cells, curves))
    made = pictures(curves)
    for picture in made:
        folder.publish(f"{FIGURES}/{picture.filename}", picture.png)
    folder.publish(REPORT, report_html(file, cells, records, curves, made))
