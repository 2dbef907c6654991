"""The DuckDB study file."""
