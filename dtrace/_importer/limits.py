"""What the importer refuses, and how much it holds at once."""

# A table's columns are Python objects, a few for each column in every block.
MAX_COLUMNS = 200_000
# Sparse input costs nothing for an absent feature, but the model has a row for each.
MAX_FEATURES = 100_000_000
MAX_LEVELS = 1_000_000
MAX_LABELS = 1_000_000
# Room for MAX_COLUMNS numbers at full precision, several times over.
MAX_LINE_BYTES = 32 * 2**20

BLOCK_BYTES = 4 * 2**20
# An import that has to stop reads this many blocks for all its reasons, which takes seconds.
CENSUS_BLOCKS = 50
