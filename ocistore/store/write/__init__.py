"""Adding files to the store: for real, or as a dry run that finds the space needed."""
