"""The states of bundles, versions, batches, campaigns and a unit's items, spelt as AosCloud's documents spell them."""

from enum import StrEnum


class BundleState(StrEnum):
    """How far an upload has come."""

    UPLOADED = "uploaded"
    BUILDING = "building"
    DONE = "done"
    ERROR = "error"


class VersionState(StrEnum):
    """How far a version has been built."""

    UPLOADED = "uploaded"
    WAITING_DEPENDENCIES = "Waiting dependencies"
    BUILDING = "building"
    PROCESSING = "processing"
    READY = "ready"
    BUILD_FAILED = "build_failed"


class BatchState(StrEnum):
    """How far the versions of one upload have been verified."""

    BUILDING = "building"
    """Ours, for a batch that nobody is shown yet."""
    WAITING_DEPENDENCIES = "STATE_WAITING_DEPENDENCIES"
    WAITING_VALIDATION = "STATE_WAITING_VALIDATION"
    PARTIALLY_VALIDATED = "STATE_PARTIALLY_VALIDATED"
    VALID = "STATE_VALID"
    INVALID = "STATE_INVALID"


class CampaignState(StrEnum):
    """How far a campaign has come."""

    WAIT_APPROVAL = "WAIT_APPROVAL"
    WAIT_START = "WAIT_START"
    STARTED = "STARTED"
    PAUSED = "PAUSED"
    STOPPED = "STOPED"
    SUCCESS = "SUCCESS"
    FAIL = "FAIL"


WAITING = CampaignState.WAIT_APPROVAL, CampaignState.WAIT_START
RUNNING = CampaignState.STARTED, CampaignState.PAUSED


class Strategy(StrEnum):
    """How a campaign's units are split into phases."""

    CANARY = "CANARY"
    BLUE_GREEN = "BLUE_GREEN"
    ROLLOUT = "ROLLOUT"


class Outcome(StrEnum):
    """What has come of a campaign on one unit."""

    OPEN = ""
    SUCCEEDED = "succeeded"
    FAILED = "failed"


class Health(StrEnum):
    """How a unit is doing, in a word."""

    HEALTHY = "healthy"
    UPDATING = "updating"
    FAILING = "failing"
    OFFLINE = "offline"


class PendingStatus(StrEnum):
    """How far a unit has come with the version that it is to have."""

    TO_BE_INSTALLED = "TO_BE_INSTALLED"
    DOWNLOADING = "DOWNLOADING"
    DOWNLOADED = "DOWNLOADED"
    INSTALLING = "INSTALLING"
    INSTALLED = "INSTALLED"
    WAITING_VALIDATION = "WAITING_VALIDATION"
    PENDING = "PENDING"
    ERROR = "ERROR"
    REJECTED = "REJECTED"
