"""ANCHOR SUBJECT [PROXY]: prints the metadata that the anchor's resolver gives. The keys are in anchor.jwks."""

import http.client
import json
import sys
from pathlib import Path
from urllib.parse import urlsplit

from pygrindvakt import federation

anchor, subject, *proxy = sys.argv[1:]


class Through:
    """Sends each request to the proxy, as a DNS override would."""

    def get(self, url):
        parts = urlsplit(url)
        connection = http.client.HTTPConnection(proxy[0], timeout=60)
        connection.request("GET", f"{parts.path}?{parts.query}", headers={"Host": parts.netloc})
        response = connection.getresponse()
        return response.status, response.read(), response.headers["Content-Type"]

    def post_form(self, *_):
        raise AssertionError("resolving takes no POST")


anchors = {anchor: json.loads(Path("anchor.jwks").read_text())}
print(json.dumps(federation.resolve_via_trust_anchors(Through() if proxy else None, subject, anchors).metadata))
