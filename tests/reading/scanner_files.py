"""One small array, written as each format writes it."""

import numpy as np

IDS = ["a1", "b2", "c3", "d4", "e5", "f6", "g7", "h8"]
NAMES = ["Actb", "µ-cryst", "NA", "TNF, alpha", "Gapdh", "Sox2", "Myc", "Trp53"]
BLOCK, ROW, COLUMN = np.repeat([1, 2], 4), np.tile([1, 1, 2, 2], 2), np.tile([1, 2], 4)
R = np.array([1200.5, 830.25, 15000, 96, 410, 2222, 7000.75, 505])
G = np.array([1100, 1630.5, 9000, 310, 395, 1111, 6500, 1010])
RB, GB = np.arange(50.0, 58), np.arange(70.0, 78)
BAD = np.arange(8) == 3
SD = np.arange(8) + 10.5


def rows(columns, delimiter="\t", order=range(8)):
    def cell(value):
        text = f"{value:.10g}" if isinstance(value, float) else str(value)
        return f'"{text}"' if delimiter in text else text

    full = [np.broadcast_to(np.array(values), 8).tolist() for values in columns.values()]
    lines = [list(columns), *([column[i] for column in full] for i in order)]
    return "".join(delimiter.join(map(cell, line)) + "\n" for line in lines)


def genepix(red=R, green=G, nm=(635, 532), ids=IDS, order=range(8)):
    columns = {"Block": BLOCK, "Column": COLUMN, "Row": ROW, "Name": NAMES, "ID": ids}
    for w, signal, background in zip(nm, (red, green, red), (RB, GB, RB), strict=False):
        columns |= {f"F{w} Median": signal - 1, f"F{w} Mean": signal, f"F{w} SD": SD}
        columns |= {f"B{w} Median": background, f"B{w} Mean": background + 1}
    columns |= {"F Pixels": 80, "Log Ratio": ["Error", *[0.5] * 7], "Flags": BAD * -50}
    top = f'ATF\t1.0\n2\t{len(columns)}\n"Type=GenePix Results 3"\n"Wavelengths=635\t532"\n'
    return top + rows(columns, order=order)


def agilent(colours="gr"):
    columns = {"FEATURES": "DATA", "FeatureNum": range(1, 9), "Row": ROW + 2 * BLOCK, "Col": COLUMN}
    columns |= {"ControlType": [1, -1, *[0] * 6], "ProbeName": IDS, "GeneName": NAMES}
    for c, signal, background in zip(colours, (G, R), (GB, RB), strict=False):
        columns |= {f"{c}MeanSignal": signal + 1, f"{c}MedianSignal": signal}
        columns |= {f"{c}BGMedianSignal": background, f"{c}IsFeatNonUnifOL": BAD * 1}
    columns |= {"gIsSaturated": (R > 10000) * 1}
    return "TYPE\ttext\nFEPARAMS\tProtocol_Name\nDATA\tGE2\n*\nTYPE\tinteger\n" + rows(columns)


def scanarray(first="Cyanine 3"):
    columns = {"Index": range(1, 9), "Array Row": 1, "Array Column": BLOCK, "Spot Row": ROW}
    columns |= {"Spot Column": COLUMN, "Name": NAMES, "ID": IDS, "Flags": np.where(BAD, 1, 3)}
    columns |= {"Ch1 Mean": G, "Ch1 B Median": GB, "Ch2 Mean": R, "Ch2 B Median": RB}
    top = f"BEGIN HEADER\nScanArrayCSVFileFormat,2.00\nEND HEADER\n-1,CH1,a.tif,{first},,\n"
    return f"{top}BEGIN DATA\n{rows(columns, ',')}END DATA\n"


def imagene(signal=G, background=GB, bad=BAD):
    columns = {"": "", "Field": "A", "Meta Row": 1, "Meta Column": BLOCK, "Row": ROW}
    columns |= {"Column": COLUMN, "Gene ID": IDS, "Flag": bad * 2, "Signal Mean": signal}
    columns |= {"Background Mean": background, "Background Median": background - 1}
    top = "Begin Header\n\t\tSegmentation Method\tauto\nEnd Header\nBegin Raw Data\n"
    return f"{top}{rows(columns)}End Raw Data\nEnd of File\n"


def spot():
    columns = {"indexs": range(8), "grid.r": 1, "grid.c": BLOCK, "spot.r": ROW, "spot.c": COLUMN}
    return rows(columns | {"Gmean": G, "Rmean": R, "morphG": GB, "morphR": RB, "badspot": BAD * 1})


def scanalyze():
    columns = {"HEADER": "SPOT", "GRID": BLOCK, "ROW": ROW, "COL": COLUMN, "CH1I": G, "CH1B": GB}
    text = rows(columns | {"CH2I": R, "CH2B": RB, "FLAG": BAD * 1})
    return text.replace("\n", "\nREMARK\tSOFTWARE\tScanAlyze\n", 1)


def smd():
    columns = {"SPOT": range(1, 9), "Clone ID": IDS, "CH1I_MEAN": G, "CH1B_MEDIAN": GB}
    columns |= {"CH2I_MEAN": R, "CH2B_MEDIAN": RB, "FLAG": BAD * -50}
    columns |= {"SECTOR": BLOCK, "SECTORROW": ROW, "SECTORCOL": COLUMN}
    return "!Exptid=1\n!Channel 1 Description=pool\n" + rows(columns)


def mev():
    columns = {"UID": IDS, "IA": G, "IB": R, "R": 1, "C": 1, "MR": 1, "MC": BLOCK, "SR": ROW}
    columns |= {"SC": COLUMN, "FlagA": "C", "FlagB": np.where(BAD, "X", "C")}
    return "# version: V1.0\n" + rows(columns)


def generic(order=range(8)):
    return rows({"ID": IDS, "R": R, "G": G, "Rb": RB, "Gb": GB, "Flags": BAD * 1}, order=order)


def gal():
    columns = {"Block": BLOCK, "Row": ROW, "Column": COLUMN, "ID": IDS, "Name": NAMES}
    return 'ATF\t1.0\n1\t5\n"Type=GenePix ArrayList V1.0"\n' + rows(columns, order=range(7, -1, -1))


def matrix():
    return rows({"ID": IDS, "Symbol": NAMES, "s1": R, "s2": G})


def long():
    first = rows({"sample": "s1", "group": "wt", "id": IDS, "value": R})
    second = rows({"sample": "s2", "group": "ko", "id": IDS, "value": G}, order=range(7, -1, -1))
    return first + second.partition("\n")[2]


def series_matrix(gap=1, description="a mouse", processing="log2 ratio (Cy5/Cy3)"):
    values = {'"ID_REF"': IDS, '"GSM1"': np.log2(R / G), '"GSM2"': np.log2(G / R)}
    return (
        '!Series_title\t"Mice"\n\n'
        '!Sample_geo_accession\t"GSM1"\t"GSM2"\n'
        '!Sample_source_name_ch1\t"wt"\t"wt"\n'
        '!Sample_characteristics_ch1\t"age: 3"\t"sex: F"\n'
        '!Sample_characteristics_ch1\t"sex: M"\t""\n'
        '!Sample_label_ch1\t"Cy3"\t"Cy5"\n'
        '!Sample_source_name_ch2\t"ko"\t"ko"\n'
        '!Sample_label_ch2\t"Cy5"\t"Cy3"\n'
        f'!Sample_description\t"{description}"\t"another"\n'
        f'!Sample_data_processing\t"{processing}"\t"{processing}"\n'
        + "\n" * gap
        + f"!series_matrix_table_begin\n{rows(values)}!series_matrix_table_end\n"
    )


def soft(raw=True, second=range(8)):
    platform = rows({"ID": IDS, "GENE_SYMBOL": NAMES})
    text = f"^PLATFORM = GPL1\n!platform_table_begin\n{platform}!platform_table_end\n"
    for name, dyes, order in ("GSM1", (3, 5), range(8)), ("GSM2", (5, 3), second):
        columns = {"ID_REF": IDS, "VALUE": np.log2(R / G)}
        if raw:
            columns |= {"CH1_MEAN": G, "CH1_BKD_MEDIAN": GB, "CH2_MEAN": R, "CH2_BKD_MEDIAN": RB}
        text += (
            f"^SAMPLE = {name}\n!Sample_platform_id = GPL1\n"
            f"!Sample_source_name_ch1 = wt\n!Sample_label_ch1 = Cy{dyes[0]}\n"
            f"!Sample_source_name_ch2 = ko\n!Sample_label_ch2 = Cy{dyes[1]}\n"
            "#VALUE = log2 (CH2/CH1)\n"
            f"!sample_table_begin\n{rows(columns, order=order)}!sample_table_end\n"
        )
    return text


def sdrf(heading="Array Data File", files=("a.gpr", "b.gpr")):
    lines = [f"Source Name\tLabel\tHybridization Name\tFactor Value [genotype]\t{heading}"]
    for array, file, samples in zip(("h1", "h2"), files, ("wt ko", "ko wt"), strict=True):
        for dye, sample in zip(("Cy3", "Cy5"), samples.split(), strict=True):
            lines.append(f"mouse {sample}\t{dye}\t{array}\t{sample}\t{file}")
    return "\n".join(lines) + "\n"


TARGETS = "FileName\tCy3\tCy5\tdose\na.gpr\twt\tko\t0.5\nb.gpr\tko\twt\t2\n"
TWO_COLOUR = {
    f.__name__: f for f in (genepix, agilent, scanarray, spot, scanalyze, smd, mev, generic)
}
EVERY = TWO_COLOUR | {f.__name__: f for f in (imagene, matrix, long, series_matrix, soft, gal)}
