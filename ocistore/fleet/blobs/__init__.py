"""Where the fleet's files are kept: sealed blobs, which anyone may download, and uploads, which nobody may."""
