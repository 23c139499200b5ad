"""Which part of a Measurement Set a job reads."""

from dataclasses import dataclass
from typing import ClassVar

from sagecal_cli.options.schema import COLUMN, NAME, choice, integer, option


@dataclass(frozen=True)
class DataSettings:
    """The input column, and the fields and spectral windows. An empty choice means all."""

    GROUP: ClassVar[str] = "Data"

    data_column: str = option(COLUMN, "DATA", "The column of visibilities to read.")
    field: tuple[str, ...] = option(
        NAME, (), "Use only this field, given by name or number.", repeatable=True
    )
    spw: tuple[int, ...] = option(
        integer(0), (), "Use only this spectral window, given by number.", repeatable=True
    )


@dataclass(frozen=True)
class WeightedDataSettings(DataSettings):
    """For the jobs whose result depends on the weights."""

    weights: str = option(
        choice("auto", "weight", "sigma"),
        "auto",
        "Weight the data with WEIGHT or with 1/SIGMA², each by channel if the set has that. auto "
        "takes SIGMA for DATA after CASA's applycal, and otherwise WEIGHT.",
    )
