"""Deployment bundles, as `aos-signer` writes them."""
