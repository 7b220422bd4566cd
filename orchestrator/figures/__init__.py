"""Charts as data, and their drawings. The dashboard and the files for a paper share the data."""
