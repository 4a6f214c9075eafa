"""A network for each container, with names, a firewall and limits. `docs/network.md` describes it."""
