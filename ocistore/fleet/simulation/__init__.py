"""`fleet simulate`: light units that enrol and speak the real protocol, with no store and no containers."""
