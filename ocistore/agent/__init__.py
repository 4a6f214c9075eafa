"""The agent: it runs the desired instances, keeps them running, and takes a bad version back. See `docs/agent.md`."""
