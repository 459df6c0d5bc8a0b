"""A methods paragraph that can go into a paper, with its references and settings."""

from __future__ import annotations

import platform
import re
from dataclasses import dataclass
from importlib.metadata import version
from typing import Any

from pymarray import __version__
from pymarray.data import access, slots
from pymarray.reporting.concerns import joined
from pymarray.reporting.findings import Findings

# A reference is listed when the paragraph cites it.
_REFERENCES = {
    "Benjamini and Hochberg 1995": "Benjamini Y, Hochberg Y (1995). Controlling the false "
    "discovery rate: a practical and powerful approach to multiple testing. Journal of the Royal "
    "Statistical Society B 57:289–300.",
    "Bolstad et al. 2003": "Bolstad BM, Irizarry RA, Åstrand M, Speed TP (2003). A comparison of "
    "normalization methods for high density oligonucleotide array data based on variance and "
    "bias. Bioinformatics 19:185–193.",
    "Dean and Raftery 2005": "Dean N, Raftery AE (2005). Normal uniform mixture differential gene "
    "expression detection for cDNA microarrays. BMC Bioinformatics 6:173.",
    "Fan et al. 2010": "Fan J, Feng Y, Niu YS (2010). Nonparametric estimation of genewise "
    "variance for microarray data. Annals of Statistics 38:2723–2750.",
    "Huang et al. 2004": "Huang J, Wang D, Zhang CH (2004). A two-way semi-linear model for "
    "normalization and significant analysis of cDNA microarray data. Technical Report 326, "
    "Department of Statistics and Actuarial Science, University of Iowa.",
    "Kendziorski et al. 2003": "Kendziorski CM, Newton MA, Lan H, Gould MN (2003). On parametric "
    "empirical Bayes methods for comparing multiple groups using replicated gene expression "
    "profiles. Statistics in Medicine 22:3899–3914.",
    "Kepler et al. 2002": "Kepler TB, Crosby L, Morgan KT (2002). Normalization and analysis of "
    "DNA microarray data by self-consistency and local regression. Genome Biology 3:research0037.",
    "Ritchie et al. 2007": "Ritchie ME, Silver J, Oshlack A, Holmes M, Diyagama D, Holloway A, "
    "Smyth GK (2007). A comparison of background correction methods for two-colour microarrays. "
    "Bioinformatics 23:2700–2707.",
    "Smyth 2004": "Smyth GK (2004). Linear models and empirical Bayes methods for assessing "
    "differential expression in microarray experiments. Statistical Applications in Genetics and "
    "Molecular Biology 3:3.",
    "Smyth et al. 2005": "Smyth GK, Michaud J, Scott HS (2005). Use of within-array replicate "
    "spots for assessing differential expression in microarray experiments. Bioinformatics "
    "21:2067–2075.",
    "Tusher et al. 2001": "Tusher VG, Tibshirani R, Chu G (2001). Significance analysis of "
    "microarrays applied to the ionizing radiation response. PNAS 98:5116–5121.",
    "Wang et al. 2005": "Wang D, Huang J, Xie H, Manzella L, Soares MB (2005). A robust two-way "
    "semi-linear model for normalization of cDNA microarray data. BMC Bioinformatics 6:14.",
    "Yang et al. 2002": "Yang YH, Dudoit S, Luu P, Lin DM, Peng V, Ngai J, Speed TP (2002). "
    "Normalization for cDNA microarray data: a robust composite method addressing single and "
    "multiple slide systematic variation. Nucleic Acids Research 30:e15.",
}
_BACKGROUNDS = {
    "none": "The background was not subtracted",
    "subtract": "The local background was subtracted",
    "normexp": "The background was corrected by the normexp model (Ritchie et al. 2007)",
}
_NORMALISATIONS = {
    "printtiploess": "print-tip loess (Yang et al. 2002)",
    "loess": "loess (Yang et al. 2002)",
    "control": "loess through the control spots",
    "median": "their medians",
    "quantile": "quantiles (Bolstad et al. 2003)",
}
_ANCHORS = {
    "core": "a self-consistent core of unchanged genes (after Kepler et al. 2002), found by a "
    "normal mixture, and values were weighted by intensity and by array",
    "sum": "making the gene effects sum to zero",
    "controls": "control spots",
}
_VARIANCES = {
    "moderated": "moderated t statistics (Smyth 2004) whose prior variance follows intensity",
    "genewise": "t statistics on each gene's own variance",
    "smooth": "statistics whose variance is a smooth function of intensity",
    "function": "statistics whose variance is a function of intensity (Fan et al. 2010)",
}
_TESTS = {
    "limma": "Genes were tested by linear models and moderated t statistics (Smyth 2004).",
    "nosecolor": "Arrays were normalised by self-consistency and local regression, and genes were "
    "tested against a variance that is a smooth function of intensity (Kepler et al. 2002).",
    "nudge": "Log ratios were normalised and classified by NUDGE, a mixture of a normal and a "
    "uniform distribution (Dean and Raftery 2005).",
    "t_test": "Genes were tested by t statistics.",
    "z_test": "Genes were tested by z statistics on their estimated variance (Fan et al. 2010).",
    "sam": "Genes were tested by significance analysis of microarrays (Tusher et al. 2001).",
    "ebarrays": "Genes were classified by an empirical Bayes mixture (Kendziorski et al. 2003).",
    "rule_of_two": "Genes were judged by their fold change alone.",
    "loess": "With no replicate array, no test was made.",
}


@dataclass(frozen=True)
class Methods:
    """The last section of the page."""

    paragraph: str
    references: list[str]
    settings: dict[str, Any]
    versions: dict[str, str]


def describe(findings: Findings) -> Methods:
    """Say what was done, from what the analysis recorded."""
    adata, record = findings.adata, findings.record
    method, params = record[slots.METHOD], dict(record[slots.PARAMS])
    colours = "two" if access.colours(adata) == 2 else "one"
    arrays = f"{len(findings.plan.labels)} {colours}-colour microarray"
    sentences = [
        f"Data from {arrays}{'s' * (len(findings.plan.labels) > 1)} of {adata.n_vars:,} spots "
        f"(design: {findings.design}) were analysed with pymarray "
        f"{findings.analysis.get('version', __version__)}.",
        *_preprocessing(findings),
        _semilinear(params, record) if method == "twslm" else _TESTS.get(method, ""),
        *_design_terms(method, params),
        _calls(findings),
    ]
    paragraph = " ".join(filter(None, sentences))
    steps = {"steps": "; ".join(access.steps(adata))} if access.steps(adata) else {}
    libraries = {name: version(name) for name in ("anndata", "numpy", "scipy", "numba")}
    return Methods(
        paragraph,
        [full for cited, full in _REFERENCES.items() if cited in paragraph],
        {"method": method, "result": findings.key} | steps | params,
        {"pymarray": __version__, "Python": platform.python_version()} | libraries,
    )


def _preprocessing(findings: Findings) -> list[str]:
    adata, sentences = findings.adata, []
    for step in access.steps(adata):
        method = "".join(re.findall(r"method='(\w+)'", step))
        if step.startswith("background_correct"):
            given = any(slots.background(name) in adata.layers for name in access.channels(adata))
            if method == "none" and not given and "offset" not in step:
                continue  # Whoever made these values may have subtracted it.
            text = _BACKGROUNDS.get(method, f"The background was corrected by the rule {method!r}")
            offset = re.search(r"offset=([\d.]+?)(\.0)?[,)]", step)
            sentences.append(text + (f", with an offset of {offset[1]}." if offset else "."))
        elif step.startswith("normalize"):
            how = _NORMALISATIONS.get(method, f"the method {method!r}")
            sentences.append(f"Arrays were normalised by {how}.")
        elif step.startswith("average_replicates"):
            sentences.append("Replicates were averaged.")
    if slots.WEIGHTS in adata.layers:
        sentences.append("Flagged or poor spots were down-weighted.")
    layer = findings.record[slots.PARAMS].get("layer")
    if findings.analysis and findings.record[slots.METHOD] in ("limma", "loess"):
        by_tip = any("print-tip" in note for note in findings.analysis[slots.NOTES])
        within = "printtiploess" if by_tip else "loess"
        method = within if access.colours(adata) == 2 else "quantile"
        sentences.append(f"Arrays were normalised by {_NORMALISATIONS[method]}.")
    elif layer is not None:
        sentences.append(f"The values were taken from the layer {layer!r}.")
    return sentences


def _semilinear(params: dict[str, Any], record: dict[str, Any]) -> str:
    blocks = len(record[slots.CURVES]["blocks"])
    each = f"each of {blocks} blocks of each array" if blocks > 1 else "each array"
    loss = f"{params['loss'].title()}'s robust loss (Wang et al. 2005)"
    test = _VARIANCES[params["variance"]]
    if params["test"] != "t":
        test = f"a {params['test']} test of the t statistic"
    return (
        "Normalisation curves and gene effects were estimated together in the two-way semilinear "
        f"model (Huang et al. 2004), by {'least squares' if params['loss'] == 'ls' else loss}, "
        f"with a spline of {params['df']} degrees of freedom for {each}. The level of no change "
        f"was fixed by {_ANCHORS[params['anchor']]}. Genes were tested by {test}."
    )


def _design_terms(method: str, params: dict[str, Any]) -> list[str]:
    sentences = []
    if params.get("gene"):
        how = ", allowing for their correlation (Smyth et al. 2005)" if method == "limma" else ""
        sentences.append(f"Spots with the same {params['gene']} were pooled{how}.")
    if params.get("subject"):
        sentences.append(f"Arrays of the same {params['subject']} were treated as correlated.")
    if params.get("dye"):
        sentences.append("The model had a dye effect for each gene.")
    return sentences


def _calls(findings: Findings) -> str:
    first, names = findings.outcomes[0], findings.plan.contrast_names
    if not any(outcome.tested.any() for outcome in findings.outcomes):
        return ""
    cited = "" if "called" in first.statistics.columns else " (Benjamini and Hochberg 1995)"
    each = "the contrast" if len(names) == 1 else "each of the contrasts"
    return f"For {each} {joined(names)}, {findings.unit}s were called {first.rule}{cited}."
