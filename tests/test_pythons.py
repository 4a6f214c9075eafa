"""A Python that was built with old headers, and so lacks some of the kernel's calls."""

import os
import signal
import ssl
import subprocess

import pytest

from ocistore.linux.processes import Process
from ocistore.registry.tls import load_identity


def test_a_process_is_followed_and_ended_with_no_pidfd_in_python(monkeypatch):
    monkeypatch.delattr(os, "pidfd_open", raising=False)
    monkeypatch.delattr(signal, "pidfd_send_signal", raising=False)
    with subprocess.Popen(["sleep", "30"]) as child:
        process = Process.of(child.pid)
        assert process.is_running()
        process.signal(signal.SIGTERM, wait=30)
    assert child.returncode == -signal.SIGTERM and not process.is_running()


@pytest.mark.needs("openssl")
def test_an_identity_is_loaded_with_no_memfd_in_python(monkeypatch):
    monkeypatch.delattr(os, "memfd_create", raising=False)
    request = "req", "-x509", "-newkey", "ed25519", "-nodes", "-subj", "/CN=a", "-keyout", "/dev/stdout"
    pem = subprocess.run(["openssl", *request], capture_output=True, timeout=30, check=True).stdout
    load_identity(ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER), pem)
    with pytest.raises(ssl.SSLError):
        load_identity(ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER), pem[: len(pem) // 2])
