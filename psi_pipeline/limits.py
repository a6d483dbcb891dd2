"""Bounds on input, set above real use. Past them the answer is a reject. See docs/inputs.md."""

MAX_SITES = 100_000
MAX_OPERATORS = 10_000
MAX_IMAGES = 5_000_000  # listed sites times symmetry operators
MAX_EVENTS = 20_000_000  # in one record
MIN_THICKNESS = 0.2  # Å, between opposite faces of the reduced cell
MAX_LENGTH = 10_000.0  # Å, of a cell edge
MAX_ASPECT = 2000  # the maps to try grow with its square
MAX_FRACTIONAL = 1e6  # a coordinate's distance from the origin, in cells
MAX_CROWDING = 0.25  # Å³ a site; diamond has 5.7

MAX_DOCUMENT_BYTES = 512 * 2**20  # a file that must be held whole: CIF, JSON, xlsx
MAX_ROW_BYTES = 64 * 2**20  # one row of a table
MAX_UNPACKED_BYTES = 256 * 2**30  # everything in one archive or gzip file
MAX_PACKING_RATIO = 500  # unpacked over packed size, once past MAX_DOCUMENT_BYTES
