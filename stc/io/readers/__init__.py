"""One reader per file format. Each turns a path into a `Source` and imports its own library."""
