"""Byte formats. Data flows through them as iterators of chunks, so that memory does not grow with the input."""
