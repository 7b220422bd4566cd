"""A result's schema, its files, and the store."""
