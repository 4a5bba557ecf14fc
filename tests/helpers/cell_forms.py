"""Random cells, written in the layouts of the programs that make them. None of this uses sfim_torch."""

from types import SimpleNamespace

import numpy as np
import openpyxl
import scipy.io
import skrf

UNITS = {"Hz": 1.0, "kHz": 1e3, "MHz": 1e6, "GHz": 1e9}
CST_TERM = "SZmax(1),Zmin(1)"
HFSS_TERM = "S(FloquetPort2:1,FloquetPort1:1)"
CST_TITLES = {
    "db": "Magnitude / dB",
    "mag": "Magnitude",
    "deg": "Phase / deg",
    "re": "Real Part",
    "im": "Imaginary Part",
}
OLD_CST_TITLES = {"db": "abs,dB", "mag": "abs,linear", "deg": "arg,degrees", "re": "real", "im": "imag"}
HFSS_TITLES = {
    "db": "dB({}) []",
    "mag": "mag({}) []",
    "deg": "cang_deg({}) [deg]",
    "re": "re({}) []",
    "im": "im({}) []",
}
PLAIN_TITLES = {"db": "Magnitude (dB)", "mag": "amplitude", "deg": "Phase (°)", "re": "real", "im": "imag"}


def random_cell(seed, own_grids):
    """States in a random order, each with its `bias`, `hz`, `magnitude` and unwrapped `phase` in this model's sign."""
    random = np.random.default_rng(seed)
    states = []
    for bias in random.permutation([-2, 0, 0.5, 2, 10, 12.5])[: random.integers(3, 6)]:
        if own_grids or not states:
            hz = 1e8 * np.r_[260, np.sort(random.choice(np.arange(261, 300), random.integers(4, 8), False)), 300]
        phase = random.uniform(-9, 9) + random.uniform(-1, 2.5, len(hz)).cumsum()
        states.append(SimpleNamespace(bias=f"{bias:g}", hz=hz, magnitude=random.uniform(0.2, 1, len(hz)), phase=phase))
    parts = [("db", "deg"), ("mag", "deg"), ("re", "im")][seed % 3]
    return SimpleNamespace(states=states, parts=parts, unit=random.choice(list(UNITS)), wraps=random.random() < 0.5)


def expected(cell, hz):
    states = sorted(cell.states, key=lambda state: float(state.bias))
    return np.array([np.interp(hz, s.hz, s.magnitude) * np.exp(1j * np.interp(hz, s.hz, s.phase)) for s in states])


def values(cell, state, part, sign=-1):
    response = state.magnitude * np.exp(1j * sign * state.phase)
    degrees = np.degrees(np.angle(response) if cell.wraps else sign * state.phase)
    parts = {"db": 20 * np.log10(state.magnitude), "mag": state.magnitude, "deg": degrees}
    return (parts | {"re": response.real, "im": response.imag})[part].tolist()


def frequencies(cell, state):
    return (state.hz / UNITS[cell.unit]).tolist()


def saved(path, lines):
    path.write_text("".join(f"{line}\n" for line in lines), encoding="utf-8")
    return path


def touchstone(folder, cell):
    for state in cell.states:
        s = np.full((len(state.hz), 2, 2), 0.05 + 0j)
        s[:, 1, 0] = state.magnitude * np.exp(-1j * state.phase)
        frequency = skrf.Frequency.from_f(frequencies(cell, state), unit=str(cell.unit))
        text = skrf.Network(frequency=frequency, s=s, name="cell").write_touchstone(
            return_string=True, form={"db": "db", "mag": "ma", "re": "ri"}[cell.parts[0]]
        )
        (folder / f"cell_v2_bias_{state.bias}V.s2p").write_text(text)
    return folder


def cst_block(cell, state, run, parts):
    titles = "\t".join(f'"{CST_TERM} ({run}) [{CST_TITLES[part]}]"' for part in parts)
    rows = zip(frequencies(cell, state), *(values(cell, state, part) for part in parts), strict=True)
    head = [f"#Parameters = {{h=0.508; bias={state.bias}; Mesh Pass={run}}}", f'#"Frequency / {cell.unit}"\t{titles}']
    return [*head, "#" + "-" * 40, *("\t".join(map(str, row)) for row in rows)]


def cst_in_one_file(folder, cell):
    blocks = (cst_block(cell, state, run, cell.parts) for run, state in enumerate(cell.states, 1))
    return saved(folder / "s21.txt", [line for block in blocks for line in block])


def cst_in_two_files(folder, cell):
    files = []
    for part, order in zip(cell.parts, (1, -1), strict=True):
        blocks = (cst_block(cell, state, run, [part]) for run, state in enumerate(cell.states[::order], 1))
        files.append(saved(folder / f"{part}.txt", [line for block in blocks for line in block]))
    return files


def old_cst_block(cell, state, part, label=""):
    rows = zip(frequencies(cell, state), values(cell, state, part), strict=True)
    title = f"        Frequency / {cell.unit}                S2,1{label}/{OLD_CST_TITLES[part]}"
    return [title, "-" * 70, *(f"{hz:24}{value:32}" for hz, value in rows), ""]


def old_cst(folder, cell):
    blocks = (old_cst_block(cell, s, part, f" (bias={s.bias})") for part in cell.parts for s in cell.states)
    return saved(folder / "s21.txt", [line for block in blocks for line in block])


def old_cst_in_files_of_their_own(folder, cell):
    for state in cell.states:
        for part in cell.parts:
            saved(folder / f"{part.replace('deg', 'phase')}_bias={state.bias}.txt", old_cst_block(cell, state, part))
    return folder


def long_rows(cell, sign):
    for state in cell.states:
        parts = (values(cell, state, part, sign) for part in cell.parts)
        yield from ([float(state.bias), *row] for row in zip(frequencies(cell, state), *parts, strict=True))


def hfss_long(folder, cell):
    titles = ["$w [mm]", "bias [V]", f"Freq [{cell.unit}]", *(HFSS_TITLES[p].format(HFSS_TERM) for p in cell.parts)]
    titles.append("dB(S(FloquetPort1:1,FloquetPort1:1)) []")
    rows = (",".join(map(str, [1.2, *row, -20])) for row in long_rows(cell, -1))
    return saved(folder / "report.csv", [",".join(f'"{title}"' for title in titles), *rows])


def hfss_wide(folder, cell):
    columns = {}
    for part in cell.parts:
        for state in cell.states:
            bias = "500mV" if state.bias == "0.5" else f"{state.bias}V"
            title = f"{HFSS_TITLES[part].format(HFSS_TERM)} - $w='1.2mm' bias='{bias}'"
            columns[f'"{title}"'] = dict(zip(frequencies(cell, state), values(cell, state, part), strict=True))
    every = sorted({hz for column in columns.values() for hz in column})
    rows = (",".join(map(str, [hz, *(column.get(hz, "") for column in columns.values())])) for hz in every)
    return saved(folder / "report.csv", [",".join([f'"Freq [{cell.unit}]"', *columns]), *rows])


def plain_rows(cell):
    rows = sorted(long_rows(cell, 1), key=lambda row: -row[1])
    titles = ["row", "bias", f"f_{cell.unit}", *(PLAIN_TITLES[part] for part in cell.parts)]
    return [titles, *([number, *row] for number, row in enumerate(rows))]


def plain(folder, cell):
    return saved(folder / "cell.csv", (";".join(map(str, row)).replace(".", ",") for row in plain_rows(cell)))


def savetxt(folder, cell):
    titles, *rows = plain_rows(cell)
    np.savetxt(folder / "cell.txt", rows, header=" ".join(titles), encoding="utf-8")
    return folder / "cell.txt"


def workbook(folder, cell):
    book = openpyxl.Workbook()
    book.active.append(["Measured on the second prototype"])
    sheet = book.create_sheet("Data")
    for row in (["The cell"], [], *plain_rows(cell)):
        sheet.append([None, *row])
    book.save(folder / "cell.xlsx")
    return folder / "cell.xlsx"


def matlab_columns(folder, cell):
    names = {"db": "mag_db", "mag": "amplitude", "deg": "phase_deg"}
    titles = ["bias", f"freq_{cell.unit}", *(names.get(part, part) for part in cell.parts)]
    columns = dict(zip(titles, np.array(list(long_rows(cell, 1))).T, strict=True))
    scipy.io.savemat(folder / "cell.mat", {"cell": columns, "period_mm": 5.0})
    return folder / "cell.mat"


def matlab_matrix(folder, cell):
    hz = np.unique([hz for state in cell.states for hz in state.hz])
    bias = sorted(float(state.bias) for state in cell.states)
    scipy.io.savemat(folder / "cell.mat", {"f": hz, "S21": expected(cell, hz).conj().T, "bias": bias})
    return folder / "cell.mat"


FORMS = [touchstone, cst_in_one_file, cst_in_two_files, old_cst, old_cst_in_files_of_their_own, hfss_long, hfss_wide]
FORMS += [plain, savetxt, workbook, matlab_columns, matlab_matrix]
