"""Which weights belong to a column: WEIGHT, or 1/SIGMA².

In CASA's convention SIGMA describes DATA and WEIGHT describes CORRECTED_DATA, and the two agree
until applycal scales WEIGHT by the gains. Most other programs leave a placeholder in SIGMA and keep
only WEIGHT up to date. So SIGMA is taken only where everything points to applycal.
"""

import numpy as np

from sagecal_cli.core.events import Listener, info, warning
from sagecal_cli.io.ms.access import Table, open_table, reading
from sagecal_cli.io.ms.measurement_set import MeasurementSet

_SAMPLED_ROWS = 400
_ROWS_TO_TELL_A_PLACEHOLDER = 24
# Weights that are proportional within this factor give the same gains.
_ALIKE = 1.01
#: What DP3 and the LWA's software write where they know no SIGMA.
_PLACEHOLDERS = {1, 9999}
#: What we and DP3 call the storage of a CORRECTED_DATA that we add. Overwriting keeps the name.
_NOT_BY_CASA = ("Tiled_CORRECTED_DATA", "CORRECTED_DATA_dm")


def choose_weights(ms: MeasurementSet, column: str, choice: str, listener: Listener) -> None:
    """Set ``ms.weights`` for a job that reads ``column``; ``choice`` is that of ``--weights``."""
    ms.weights = "SIGMA" if choice == "sigma" else "WEIGHT"
    if choice != "auto" or column == "CORRECTED_DATA":
        return
    with reading(ms.path, "columns WEIGHT and SIGMA"):
        if not _is_calibrated(ms.table):
            return
    found = f"{ms.path}: WEIGHT belongs to CORRECTED_DATA, as after CASA's applycal."
    values = {"ms": str(ms.path), "column": column}
    if column == "DATA":
        ms.weights = "SIGMA"
        text = f"{found} So DATA is weighted with 1/SIGMA². --weights weight takes WEIGHT."
        listener(info("weights-from-sigma", text, **values))
    else:
        text = (
            f"{found} It is used for {column} too. If that comes from DATA, give --weights sigma."
        )
        listener(warning("weights-in-doubt", text, **values))


def _is_calibrated(table: Table) -> bool:
    """Say whether WEIGHT has been scaled for CORRECTED_DATA, while SIGMA still describes DATA."""
    names = table.colnames()
    if not ({"CORRECTED_DATA", "SIGMA", "WEIGHT"} <= set(names) and table.nrows()):
        return False
    origins = _origins(table)
    # Splitting a set makes its two columns agree again.
    tasks = [origin for origin in origins if origin in ("applycal", "split", "mstransform")]
    by_applycal = tasks[-1:] == ["applycal"]
    if not by_applycal and table.getdminfo("CORRECTED_DATA")["NAME"].startswith(_NOT_BY_CASA):
        return False
    by_dp3 = any(origin.startswith(("DP3", "DPPP")) for origin in origins)
    trusted = by_applycal and not by_dp3 and "LOFAR_ANTENNA_FIELD" not in table.keywordnames()
    pairs = [("WEIGHT", "SIGMA"), ("WEIGHT_SPECTRUM", "SIGMA_SPECTRUM")]
    return any(_disagree(table, *pair, trusted) for pair in pairs if set(pair) <= set(names))


def _origins(table: Table) -> list[str]:
    """Return the programs and tasks that HISTORY lists. A set is usable without that table."""
    try:
        with open_table(table.getkeyword("HISTORY").removeprefix("Table: ")) as history:
            return list(history.getcol("ORIGIN")) if history.nrows() else []
    except RuntimeError:
        return []


def _disagree(table: Table, weight_name: str, sigma_name: str, trusted: bool) -> bool:
    """Say whether the two weigh some rows of one window differently, and SIGMA is a real one."""
    ratios: dict[int, list[np.ndarray]] = {}
    is_real = trusted
    # Steps of the golden ratio fall in step with no number of baselines.
    rows = (np.arange(_SAMPLED_ROWS) * 0.6180339887 % 1 * table.nrows()).astype(int)
    for count, row in enumerate(rows.tolist()):
        if count == _ROWS_TO_TELL_A_PLACEHOLDER and not is_real:
            return False
        if table.iscelldefined(weight_name, row) and table.iscelldefined(sigma_name, row):
            weight, sigma = (table.getcell(name, row) for name in (weight_name, sigma_name))
            if weight.shape == sigma.shape:
                known = (weight > 0) & (sigma > 0) & np.isfinite(weight) & np.isfinite(sigma)
                is_real = is_real or not set(sigma[known].tolist()) <= _PLACEHOLDERS
                ratio = weight[known] * sigma[known].astype(float) ** 2
                ratios.setdefault(table.getcell("DATA_DESC_ID", row), []).append(ratio)
    windows = map(np.concatenate, ratios.values())
    return any(len(ratio) and ratio.max() > _ALIKE * ratio.min() for ratio in windows)
