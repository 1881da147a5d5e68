"""One writer for each format of recording. Each goes through the samples in blocks."""
