"""The server's one port: HTTP over TLS, who is asking, and which route answers."""
