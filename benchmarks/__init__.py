"""Each benchmark runs ocistore and its peers in turn, on this machine, and reports the ratio. Run scripts/bench."""
