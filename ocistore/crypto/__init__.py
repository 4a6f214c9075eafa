"""Keys, certificate chains, signatures and ciphers. It knows nothing of the store."""
