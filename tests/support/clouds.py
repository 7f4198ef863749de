"""Stand-ins for the three managed services: a proxy that checks credentials, and issues the tokens."""

import hashlib
import hmac
import json
import os
import re
import socket
import sys
import time
from urllib.parse import parse_qsl, quote, urlsplit

import requests
from cryptography.hazmat.primitives import serialization
from cryptography.hazmat.primitives.asymmetric import rsa

from tests.support.receiver import Receiver, Reply

_PREFIXES = {"aws": "/workspaces/ws-1", "google": "/v1/projects/p/location/global/prometheus", "azure": ""}
_GOOGLES_PARAMETERS = {"query", "time", "start", "end", "step", "timeout"}
_AWS_KEYS = """
import datetime, json, pathlib, sys
until = datetime.datetime.now(datetime.UTC) + datetime.timedelta(seconds=int(sys.argv[2]))
print(json.dumps({"Version": 1, "AccessKeyId": "MADEUP", "SecretAccessKey": "made-up-secret",
    "SessionToken": pathlib.Path(sys.argv[1]).read_text(), "Expiration": until.isoformat()}))
"""


def keep_off_the_network(monkeypatch, folder):
    """Hide the machine's credentials and turn off metadata look-ups. Call it before importing a vendor's."""
    for name in [
        each for each in os.environ if re.match("AWS|AZURE|GOOGLE|GCE|CLOUDSDK|IDENTITY|MSI|IMDS", each)
    ]:
        monkeypatch.delenv(name)
    for name, value in {
        "HOME": folder,
        "AWS_EC2_METADATA_DISABLED": "true",
        "NO_GCE_CHECK": "true",
        "AZURE_TOKEN_CREDENTIALS": "EnvironmentCredential",
    }.items():
        monkeypatch.setenv(name, str(value))
    resolve = socket.getaddrinfo

    def loopback_only(host, *rest, **named):
        assert host == "127.0.0.1", f"a test tried to reach {host}"
        return resolve(host, *rest, **named)

    monkeypatch.setattr(socket, "getaddrinfo", loopback_only)


class Managed(Receiver):
    """Only the latest `token` is accepted. Tokens are issued for `lifetime` seconds."""

    def __init__(self, cloud, behind, folder):
        super().__init__()
        self.cloud, self._behind, self._folder = cloud, behind, folder
        self.lifetime, self.issued, self.refuses_post = 3600, 0, False
        self.options = {"type": "prometheus", "url": self.url + _PREFIXES[cloud], "cloud": cloud}
        self.options |= {"region": "eu-west-1"} if cloud == "aws" else {}
        self.rotate("made-up-token-1")

    def rotate(self, token):
        self.token = token
        (self._folder / "token").write_text(token)

    def environment(self):
        """Write made-up credentials, and return the variables by which the vendor's library finds them."""
        file = self._folder / "credentials"
        if self.cloud == "aws":
            (self._folder / "keys.py").write_text(_AWS_KEYS)
            command = f"{sys.executable} -S {self._folder}/keys.py {self._folder}/token {self.lifetime}"
            file.write_text(f"[default]\ncredential_process = {command}")
            return {"AWS_CONFIG_FILE": str(file)}
        if self.cloud == "google":
            key = rsa.generate_private_key(65537, 2048).private_bytes(
                serialization.Encoding.PEM, serialization.PrivateFormat.PKCS8, serialization.NoEncryption()
            )
            account = {"type": "service_account", "project_id": "p", "client_email": "reader@example.com"}
            file.write_text(
                json.dumps(account | {"private_key": key.decode(), "token_uri": f"{self.url}/token"})
            )
            return {"GOOGLE_APPLICATION_CREDENTIALS": str(file)}
        # With these, as on App Service, the library asks this address and no other.
        return {
            "AZURE_TOKEN_CREDENTIALS": "ManagedIdentityCredential",
            "IDENTITY_ENDPOINT": f"{self.url}/token",
            "IDENTITY_HEADER": "made-up",
        }

    def answer(self, request):
        path, given = urlsplit(request.path).path, request.query
        if path == "/token":
            assert self.cloud == "google" or given["resource"] == "https://prometheus.monitor.azure.com"
            self.issued += 1
            lasts = {"expires_in": self.lifetime, "expires_on": int(time.time()) + self.lifetime}
            return Reply(200, {"access_token": self.token, "token_type": "Bearer", **lasts})
        if self.refuses_post and request.method == "POST":
            return Reply(405)
        shown = request.headers["X-Amz-Security-Token"] or request.headers["Authorization"]
        if not (self._is_signed(request) if self.cloud == "aws" else shown == f"Bearer {self.token}"):
            return Reply(403, {"message": f"invalid credentials: {shown}"})
        if self.cloud == "google" and (unknown := sorted(given.keys() - _GOOGLES_PARAMETERS)):
            said = f'Unknown name "{unknown[0]}": Cannot bind query parameter.'
            return Reply(400, {"error": {"code": 400, "message": said, "status": "INVALID_ARGUMENT"}})
        if self.cloud != "aws" and re.search("__name__(=~|!)", given.get("query", "")):
            return Reply(
                400, {"status": "error", "error": "=~ is an unsupported matchtype for the __name__ label"}
            )
        url = self._behind.url + path.removeprefix(_PREFIXES[self.cloud])
        answer = requests.get(url, params=given, timeout=30)
        return Reply(answer.status_code, answer.text)

    def _is_signed(self, request):
        """Verify Signature Version 4 from its specification, without Amazon's library."""
        found = re.fullmatch(
            r"AWS4-HMAC-SHA256 Credential=MADEUP/(\d{8}/eu-west-1/aps/aws4_request), "
            r"SignedHeaders=(.+), Signature=(.+)",
            request.headers["Authorization"] or "",
        )
        if not found or request.headers["X-Amz-Security-Token"] != self.token:
            return False
        scope, names, signature = found.groups()
        parts = urlsplit(request.path)
        query = "&".join(f"{name}={quote(value, safe='')}" for name, value in sorted(parse_qsl(parts.query)))
        headers = "".join(f"{name}:{request.headers[name]}\n" for name in names.split(";"))
        canonical = "\n".join([request.method, parts.path, query, headers, names, _hash(request.body)])
        key = b"AWS4made-up-secret"
        for part in (
            *scope.split("/"),
            f"AWS4-HMAC-SHA256\n{request.headers['X-Amz-Date']}\n{scope}\n{_hash(canonical.encode())}",
        ):
            key = hmac.digest(key, part.encode(), "sha256")
        return "host" in names and key.hex() == signature


def _hash(data):
    return hashlib.sha256(data).hexdigest()
