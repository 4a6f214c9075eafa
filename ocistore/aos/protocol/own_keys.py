"""The keys that ocistore adds to AosEdge's messages. A stock peer ignores them, and neither end needs them."""

SIGNATURE = "ocistoreSignature"
"""In a desired status: the signature of all of it."""
DELTAS = "ocistoreDeltas"
"""In the entry of an item or of a manifest: the deltas that can stand in for its package or its layers."""
OWN_STATUS = "ocistore"
"""In a unit status: the sequences that the unit has, and why some failures are not a version's fault."""
COMPLETED = "ocistoreCompleted"
"""In an instance's entry: it is inactive because it has done its work."""
WHOLE = "ocistoreWhole"
"""In a request for an index's URL: the reply is to have all that the unit needs of that item.

Beside it, `ocistoreDeltas` lists the indexes for which a delta would be of use.
"""
WAIT = "ocistoreWait"
"""In that reply: a delta is being made, so ask again after these seconds."""
LOG_ENDS = ". Its log ends: "
"""In an instance's error: what stands before its last lines, which the server leaves out of a failure's cause."""
BASE64 = "ocistoreBase64"
"""Beside a state: it is no text, and so is in base64."""
