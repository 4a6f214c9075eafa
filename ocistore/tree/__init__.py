"""A file tree and the merge of layers, with no I/O. Names are bytes throughout."""
