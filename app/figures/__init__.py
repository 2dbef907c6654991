"""The figures of single recordings. Those of the statistics are shared with the report."""
