"""The one reader for every table, as people save them, and the writer for ours."""

from hostlink.formats.tables.reader import Columns, TableReader, read_columns
from hostlink.formats.tables.writer import TableWriter, write_table

__all__ = ["Columns", "TableReader", "TableWriter", "read_columns", "write_table"]
