"""What the server refuses. `docs/fleet-api.md` lists these for users."""

from ocistore.spec.limits import GIB, KIB, MIB

UPLOAD_SIZE = 8 * GIB
UPLOADS_AT_ONCE, WAITING_UPLOADS = 8, 32
BODY_SIZE = 2 * MIB
HEAD_SIZE = 16 * KIB
PAGE_SIZE = 1000
LIST_LENGTH = 10_000
"""Of a list in a request."""
NAME_LENGTH = 64
VERSION_LENGTH = 32
"""A stock unit refuses a whole desired status that has a longer one."""
SUBJECT_SERVICES = 64
TEXT_LENGTH = 1000
"""Longer errors and alerts are cut."""
CONNECTIONS_PER_ADDRESS = 512
"""Without the links of units, of which each has one."""

MESSAGE_SIZE, MESSAGE_OBJECTS = MIB, 32_768
WAITING_MESSAGES, HANDSHAKE_WAIT = 1000, 15
"""Of all units together; and the seconds for which a new connection may wait for its turn."""
OBJECT_COST = 256
"""The bytes that each JSON object counts as in a unit's rate, since it takes that much longer to read."""
SAMPLE_SIZE = 32 * KIB
REPORTED_NODES, REPORTED_ITEMS, REPORTED_INSTANCES = 64, 1024, 4096
DIGESTS = 1024
LOG_SIZE = 4 * MIB
KEPT_ALERTS, KEPT_SAMPLES_A_DAY, KEPT_LOGS = 1000, 2880, 10
"""For each unit."""

# Each is a number a second, and how many may come at once.
REQUESTS = 50, 1000
ENROLMENTS = 500, 1000
REFUSALS = 5, 100
CONNECTS = 1, 30
MESSAGES = 20, 200
MESSAGE_BYTES = 128 * KIB, 8 * MIB
