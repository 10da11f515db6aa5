"""Writes enzyme.xlsx and its picture. The data are simulated, with normal noise of sd 0.2."""

from pathlib import Path

import numpy as np
import openpyxl
from matplotlib.figure import Figure
from openpyxl.styles import Font
from scipy.integrate import solve_ivp

VMAX, KM, KI, KDECAY = 0.8, 4.0, 2.5, 0.03
rng = np.random.default_rng(1)


def measured(times, inhibitor):
    def rates(_, x):
        conversion = VMAX * x[0] / (KM * (1 + inhibitor / KI) + x[0])
        return -conversion, conversion - KDECAY * x[1]

    exact = solve_ivp(rates, (0, times[-1]), (10, 0), t_eval=times, rtol=1e-9).y
    return (exact[[0, 1, 1]] + rng.normal(0, 0.2, (3, len(times)))).round(2).T.tolist()


times = [2, 5, 10, 15, 20, 30, 45, 60]
sheets = {
    "Time course": [
        ["Enzyme assay, simulated data"],
        [],
        ["Time (min)", "Substrate (mM)", "Product (mM)", "Product (mM)"],
        *([time, *row] for time, row in zip(times, measured(times, 0), strict=True)),
    ],
    "Inhibition": [
        ["Product after 10 minutes, simulated data"],
        [],
        ["Time (min)", "Inhibitor (uM)", "Product (mM)"],
        *([10, dose, measured([10], dose)[0][1]] for dose in (0, 1, 3, 10, 30)),
    ],
    "Notes": [[f"Simulated with Vmax = {VMAX}, Km = {KM}, Ki = {KI} and kdecay = {KDECAY}."]],
}
sheets["Time course"][6][1] = None  # a lost sample
book = openpyxl.Workbook()
book.remove(book.active)
for title, rows in sheets.items():
    sheet = book.create_sheet(title)
    for row in rows:
        sheet.append(row)
    for cell in sheet[3]:
        cell.font = Font(bold=True)
        sheet.column_dimensions[cell.column_letter].width = 17
book.save(Path(__file__).with_name("enzyme.xlsx"))

figure = Figure(figsize=(9, 2.9), layout="constrained")
for axes, title in zip(figure.subplots(1, 2, width_ratios=(4, 3)), sheets, strict=False):
    header, *rows = sheets[title][2:]
    cells = [["" if cell is None else cell for cell in row] for row in rows]
    table = axes.table(
        cells, colLabels=header, colColours=["#e8eef4"] * len(header), loc="upper center"
    )
    table.scale(1, 1.25)
    table.auto_set_font_size(False)
    table.set_fontsize(9)
    axes.set_title(f"Sheet '{title}'", fontsize=10)
    axes.set_axis_off()
figure.savefig(Path(__file__).parent.parent / "docs/sheets.png", dpi=100)
