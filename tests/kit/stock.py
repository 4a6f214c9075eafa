"""Stand-ins for AosEdge's own unit and cloud, as their protocol is described. They share no code with ocistore."""

import base64
import hashlib
import json
import queue
import re
import threading
import uuid
from contextlib import contextmanager, suppress
from datetime import UTC, datetime

from cryptography import x509
from cryptography.hazmat.primitives import hashes, padding
from cryptography.hazmat.primitives.asymmetric import ec
from cryptography.hazmat.primitives.asymmetric.padding import PKCS1v15
from cryptography.hazmat.primitives.ciphers import Cipher, algorithms, modes
from cryptography.hazmat.primitives.serialization import Encoding
from websockets.exceptions import ConnectionClosed
from websockets.sync.client import connect
from websockets.sync.server import serve

from tests.kit.fleets import pem_of
from tests.kit.images import HOST
from tests.kit.servers import serving


def certificate_request(key, name, *extensions):
    builder = x509.CertificateSigningRequestBuilder().subject_name(x509.Name.from_rfc4514_string(f"CN={name}"))
    for each in extensions:
        builder = builder.add_extension(each, critical=False)
    return builder.sign(key, hashes.SHA256()).public_bytes(Encoding.PEM).decode()


def new_key():
    return ec.generate_private_key(ec.SECP256R1())


def has_null(value):
    inner = value.values() if isinstance(value, dict) else value if isinstance(value, list) else ()
    return value is None or any(map(has_null, inner))


class Peer:
    """One end of a link. It acknowledges what comes, unless `answer` says otherwise, and keeps it by its type."""

    def __init__(self, system_id):
        self.system_id, self.socket, self.frames = system_id, None, []
        self.answer = lambda _data: {"messageType": "ack"}
        self._inbox, self.has_ended = {}, threading.Event()

    def read(self, socket):
        self.socket, ended = socket, self.has_ended
        with suppress(ConnectionClosed):
            for frame in socket:
                self.frames.append(frame)
                header, data = (message := json.loads(frame))["header"], message["data"]
                if data["messageType"] in ("ack", "nack"):
                    self._queue(header["txn"]).put(data)
                    continue
                if answer := self.answer(data):
                    socket.send(self.frame(answer, txn=header["txn"]))
                self._queue(data["messageType"]).put(data)
        ended.set()

    def frame(self, data, **header):
        usual = {
            "version": 7,
            "systemId": self.system_id,
            "createdAt": datetime.now(UTC).isoformat(),
            "txn": str(uuid.uuid4()),
        }
        return json.dumps({"header": usual | header, "data": data}).encode()

    def send(self, message_type, header=None, **data):
        """Returns the ack or the nack."""
        self.socket.send(frame := self.frame({"messageType": message_type, **data}, **header or {}))
        return self.next(json.loads(frame)["header"]["txn"])

    def next(self, message_type, where=lambda _data: True, seconds=30):
        while not where(data := self._queue(message_type).get(timeout=seconds)):
            pass
        return data

    def has(self, message_type):
        return not self._queue(message_type).empty()

    def ask(self, message_type, reply_type, **data):
        self.send(message_type, correlationId=(key := str(uuid.uuid4())), **data)
        return self.next(reply_type, lambda reply: reply["correlationId"] == key)

    def check_frames(self):
        """What AosCore needs of each."""
        for frame in self.frames:
            header = json.loads(frame)["header"]
            assert isinstance(frame, bytes) and not has_null(json.loads(frame))
            assert (header["version"], header["systemId"]) == (7, self.system_id)
            assert re.fullmatch(r"\d{4}-\d\d-\d\dT\d\d:\d\d:\d\d\.\d{6}Z", header["createdAt"])

    def _queue(self, key):
        return self._inbox.setdefault(key, queue.Queue())


class StockUnit(Peer):
    def __init__(self, server, system_id, architecture=HOST, runtimes=("crun",), **provisioning):
        super().__init__(system_id)
        self.server, self.key, self.offline_key = server, new_key(), new_key()
        self.identity = server.directory.parent / f"{system_id}.pem"
        self.node = {
            "identity": {"codename": "main", "title": "Main"},
            "nodeGroupSubject": {"codename": "gateway"},
            "runtimes": [
                {"runtimeType": each, "archInfo": {"architecture": architecture}, "osInfo": {"os": "linux"}}
                for each in runtimes
            ],
            "state": "provisioned",
        }
        self.certificates = server.api("POST", "units/provisioning/", self.provisioning() | provisioning)
        self.install(self.key, self.certificates["online_certificate"])

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self.close()
        self.check_frames()

    def provisioning(self):
        requests = {
            f"{kind}_public_csr": certificate_request(key, self.system_id)
            for kind, key in (("online", self.key), ("offline", self.offline_key))
        }
        return {"system_uid": self.system_id, **requests}

    def install(self, key, chain):
        self.key, self.certificate = key, x509.load_pem_x509_certificate(chain.encode())
        self.identity.write_bytes(pem_of(key) + chain.encode())
        self.server.hang_up()

    def discover(self, **fields):
        """Where its certificate says."""
        (place,) = self.certificate.extensions.get_extension_for_class(x509.IssuerAlternativeName).value
        body = {"version": 7, "systemId": self.system_id, "supportedProtocols": ["wss"]} | fields
        return self.server.request("POST", f"{place.value}/sd/v7/", body, by=self.identity)

    def open(self, **status):
        found = self.discover().json()
        headers, context = {"Authorization": f"Bearer {found['authToken']}"}, self.server.context(self.identity)
        self._closing = connect(
            found["connectionInfo"][0],
            ssl=context,
            additional_headers=headers,
            ping_interval=None,
            proxy=None,
            max_size=None,
        )
        self.socket, self.has_ended = self._closing.__enter__(), threading.Event()
        threading.Thread(target=self.read, args=[self.socket], daemon=True).start()
        self.report(**status)
        return self

    def close(self):
        if self.socket:
            self.socket.close()
            assert self.has_ended.wait(30)

    def report(self, **lists):
        empty = {key: [] for key in ("unitConfig", "items", "instances", "subjects")}
        return self.send("unitStatus", **{"isDeltaInfo": False, "nodes": [self.node], **empty, **lists})

    def desired(self, *versions):
        """The next desired status that has just these, as CODENAME:VERSION."""

        def has_them(status):
            return {f"{each['item']['codename']}:{each['version']}" for each in status["items"]} == set(versions)

        return self.next("desiredStatus", has_them)

    def running(self, status, state="active"):
        """The lists of a unit status, once a desired status has been reached."""
        versions = {each["item"]["id"]: each["version"] for each in status["items"]}
        return {
            "items": [
                {"item": {"id": key}, "version": version, "state": "installed"} for key, version in versions.items()
            ],
            "instances": [
                {
                    "item": each["item"],
                    "subject": each["subject"],
                    "version": versions[each["item"]["id"]],
                    "instances": [{"instance": number, "state": state} for number in range(each["numInstances"] or 1)],
                }
                for each in status["instances"]
            ],
        }

    def blob_entry(self, digest):
        return next(iter(self.ask("requestBlobUrls", "blobUrls", digests=[digest])["items"]), None)

    def fetch(self, status, digest):
        """Download, check, decrypt and verify a blob."""
        entry = self.blob_entry(digest)
        sealed = self.server.request("GET", entry["urls"][0], by=None).content
        assert (len(sealed), hashlib.sha3_256(sealed).hexdigest()) == (entry["size"], entry["sha256"])
        key, iv = (base64.b64decode(entry["decryptInfo"][each]) for each in ("blockKey", "blockIv"))
        unpadder = padding.PKCS7(128).unpadder()
        plain = (
            unpadder.update(Cipher(algorithms.AES(key), modes.CBC(iv)).decryptor().update(sealed)) + unpadder.finalize()
        )
        (chain,) = (each for each in status["certificateChains"] if each["name"] == entry["signInfo"]["chainName"])
        (encoded,) = (
            each["certificate"] for each in status["certificates"] if each["fingerprint"] == chain["fingerprints"][0]
        )
        signer = x509.load_der_x509_certificate(base64.b64decode(encoded))
        signer.verify_directly_issued_by(x509.load_pem_x509_certificate(self.server.ca.read_bytes()))
        assert signer.not_valid_before_utc < datetime.fromisoformat(entry["signInfo"]["trustedTimestamp"])
        signer.public_key().verify(base64.b64decode(entry["signInfo"]["value"]), plain, PKCS1v15(), hashes.SHA256())
        assert digest == f"sha256:{hashlib.sha256(plain).hexdigest()}"
        return plain

    def renew(self):
        """With a new key, which it does not use yet. Returns that and its chain."""
        asked, key = self.next("renewCertificatesNotification"), new_key()
        assert asked["unitSecrets"] and {each["node"]["codename"] for each in asked["certificates"]} == {"main"}
        requests = [
            {"type": each["type"], "node": each["node"], "csr": certificate_request(key, self.system_id)}
            for each in asked["certificates"]
        ]
        issued = self.ask("issueUnitCertificates", "issuedUnitCertificates", requests=requests)["certificates"]
        return key, next(each["certificateChain"] for each in issued if each["type"] == "online")


@contextmanager
def stock_cloud(system_id):
    """A cloud on loopback, with no TLS. `blobs` are its `blobUrls` entries, which it gives one request at a time."""
    cloud = Peer(system_id)
    cloud.blobs, cloud.discoveries, cloud.handshakes, cloud.is_open = {}, [], [], True

    def link(socket):
        cloud.handshakes.append(socket.request)
        cloud.read(socket)

    def discover(request):
        cloud.discoveries.append((request.path, json.loads(request.body)))
        places = [f"ws://127.0.0.1:{sockets.socket.getsockname()[1]}/ws/v7/?unit=1"] * cloud.is_open
        request.reply(200, json.dumps({"connectionInfo": places, "authToken": "sesame", "errorCode": 0}).encode())

    def answer(data):
        if data["messageType"] == "requestBlobUrls":
            items = [cloud.blobs[each] for each in data["digests"] if each in cloud.blobs]
            cloud.socket.send(
                cloud.frame({"messageType": "blobUrls", "correlationId": data["correlationId"], "items": items})
            )
        return {"messageType": "ack"}

    cloud.answer = answer
    with serve(link, "127.0.0.1", 0, ping_interval=None) as sockets, serving(discover) as web:
        threading.Thread(target=sockets.serve_forever, daemon=True).start()
        cloud.url = f"http://{web.host}/sd/v7/"
        yield cloud
        cloud.check_frames()
