"""The methods of `ocistore.Store`, by what they are for."""
