"""Blobs in an S3 bucket. The endpoint and the credentials are those of AWS's own tools."""

import errno
import io
import shutil
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, BinaryIO

import boto3
from boto3.exceptions import Boto3Error
from botocore.config import Config
from botocore.exceptions import BotoCoreError, ClientError

from ocistore.errors import OcistoreError, UsageError
from ocistore.fleet.blobs.base import KINDS, Blobs

_CONFIG = Config(
    connect_timeout=10,
    retries={"mode": "standard"},
    max_pool_connections=64,
    # Many other stores lack AWS's newer checksums, and a unit checks each blob itself.
    request_checksum_calculation="when_required",
    response_checksum_validation="when_required",
)


class S3Blobs(Blobs):
    """The objects below a prefix."""

    def __init__(self, url: str, scratch: str) -> None:
        """A new file is written in `scratch` first."""
        self._bucket, _, prefix = url.removeprefix("s3://").partition("/")
        self._url, self._prefix, self._scratch = url, f"{prefix.strip('/')}/".lstrip("/"), scratch
        try:
            with self._errors():
                self._client = boto3.client("s3", config=_CONFIG)
        except ValueError as error:
            raise UsageError(f"{url}: {error}") from None

    @contextmanager
    def creating(self, name: str) -> Iterator[BinaryIO]:
        with tempfile.TemporaryFile(dir=self._scratch) as file:
            yield file
            file.seek(0)
            with self._errors():
                self._client.upload_fileobj(file, **self._at(name))

    def size(self, name: str) -> int:
        with self._errors():
            return int(self._client.head_object(**self._at(name))["ContentLength"])

    def open(self, name: str, start: int = 0) -> BinaryIO:
        with self._errors():
            body = self._client.get_object(**self._at(name), **({"Range": f"bytes={start}-"} if start else {}))["Body"]
        return io.BufferedReader(_Body(body))

    def fetch(self, name: str, path: str) -> None:
        with self.open(name) as source, open(path, "wb") as target:
            shutil.copyfileobj(source, target)

    def delete(self, name: str) -> None:
        with self._errors():
            self._client.delete_object(**self._at(name))

    def names(self) -> Iterator[tuple[str, float]]:
        pages = self._client.get_paginator("list_objects_v2").paginate
        with self._errors():
            for kind in KINDS:
                for page in pages(Bucket=self._bucket, Prefix=f"{self._prefix}{kind}/"):
                    for each in page.get("Contents", ()):
                        yield each["Key"].removeprefix(self._prefix), each["LastModified"].timestamp()

    def _at(self, name: str) -> dict[str, str]:
        return {"Bucket": self._bucket, "Key": self._prefix + name}

    @contextmanager
    def _errors(self) -> Iterator[None]:
        try:
            yield
        except (ClientError, BotoCoreError, Boto3Error) as error:
            if isinstance(error, ClientError) and error.response["Error"]["Code"] in ("404", "NoSuchKey"):
                raise FileNotFoundError(errno.ENOENT, "there is no such blob", self._url) from None
            raise OcistoreError(f"{self._url}: {' '.join(str(error).split())}") from None


class _Body(io.RawIOBase):
    """An object as it comes, whose failures are those of a file."""

    def __init__(self, body: Any) -> None:
        self._body = body

    def readable(self) -> bool:
        return True

    def readinto(self, buffer: Any) -> int:
        try:
            data = self._body.read(len(buffer))
        except BotoCoreError as error:
            raise OSError(errno.EIO, str(error)) from None
        buffer[: len(data)] = data
        return len(data)

    def close(self) -> None:
        self._body.close()
        super().close()
