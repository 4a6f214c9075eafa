"""The client of the fleet's API, on which the commands are built. It needs none of the server's libraries."""
