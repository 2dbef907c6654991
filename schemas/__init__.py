"""Numbered SQL migrations, with the comment of every table and column."""
