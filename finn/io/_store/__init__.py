"""The data manager. docs/storage-format.md describes what it writes."""
