"""A client for OCI registries, and the HTTP that it and package downloads share. It knows nothing of the store."""
