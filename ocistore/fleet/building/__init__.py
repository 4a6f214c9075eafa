"""Background work: building uploads into sealed versions, and making deltas. Each job has a process of its own."""
