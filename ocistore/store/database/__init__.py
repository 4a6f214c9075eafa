"""The catalog's SQLite file, the copy that stands beside it, and mending one from the other."""
