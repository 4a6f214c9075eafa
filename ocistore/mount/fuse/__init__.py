"""All that speaks pyfuse3."""
