"""The fleet server, and its client. `docs/fleet.md` describes them; all but `client/` needs the extra `fleet`."""
