"""Typed documents. Untrusted bytes become frozen values here, or an error that names the key."""
