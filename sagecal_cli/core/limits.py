"""Sizes past which input is refused at once, all well above real use."""

#: Characters in a line of a catalogue, a region file or a list.
MAX_LINE_CHARACTERS = 100_000
#: Characters in a line of a cluster file, which names every source of a direction.
MAX_CLUSTER_LINE_CHARACTERS = 200_000_000
#: Size of a text file.
MAX_FILE_BYTES = 4_000_000_000
#: Lines in a catalogue, and so its sources.
MAX_SOURCES = 10_000_000
#: Pixels with flux in a plane of a model image.
MAX_PIXELS = 20_000_000
#: Columns in a catalogue.
MAX_COLUMNS = 1_000
#: Spectral terms of a source.
MAX_SPECTRAL_TERMS = 32
#: Frequencies at which the flux of a source is listed.
MAX_LISTED_FREQUENCIES = 256
#: Modes along each axis of a shapelet.
MAX_SHAPELET_ORDER = 256
#: Directions that are solved for.
MAX_DIRECTIONS = 2_000
#: Stations in a Measurement Set or a solutions file.
MAX_STATIONS = 8_192
