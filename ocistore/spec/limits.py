"""What ocistore refuses to read. Each limit is far above real use; `docs/security.md` lists them for users."""

from ocistore.errors import LimitError

KIB, MIB, GIB = 1 << 10, 1 << 20, 1 << 30

DOCUMENT_SIZE = 4 * MIB
DOCUMENTS_SIZE = 32 * MIB
INDEX_DEPTH = 8
MANIFESTS = 1024
LAYERS = 500
SIGNATURES = 100
SIGNATURE_SIZE = 64 * KIB
WRAPPED_KEYS = 256
ENTRIES = 2_000_000
PATH_LENGTH = 4095
NAME_LENGTH = 255
EXTENDED_HEADER_SIZE = MIB
EXTENDED_HEADERS = 32
XATTR_SIZE = 64 * KIB
LAYER_METADATA = 256 * MIB
TAR_TRAILER = 64 * MIB
HOLES = 64 * GIB
COMPRESSION_RATIO = 16
SQUASHFS_BLOCKS = 4_000_000
DELTA_FRAMING = 4 * GIB
UPDATE_ITEMS = 1024
INSTANCES = 4096
CONNECTIONS = 1024
YAML_VALUES = 100_000
STATE_SIZE = 512 * KIB
VARIABLES = 128
HOSTNAME_LENGTH = 64
IMAGE_VOLUMES = 128
VOLUME_SIZE = 1024 * GIB
ZSTD_WINDOW = 128 * MIB
XZ_MEMORY = 128 * MIB


def check(value: int, limit: int, what: str) -> None:
    if value > limit:
        raise LimitError(f"{what} is {value:,}, past the limit of {limit:,}")
