"""Read a user's table as the contexts and losses of a bandit."""

from .table import TableData, read_table

__all__ = ["TableData", "read_table"]
