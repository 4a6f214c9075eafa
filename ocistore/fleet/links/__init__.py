"""The server's end of each unit's link."""
