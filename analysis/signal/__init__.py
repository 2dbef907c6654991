"""Filters, principal components and lead quality."""
