"""pysaml2_client.py BASE_URL ENTITY_ID CERTIFICATE: prints the entityID if pysaml2 accepts the entity."""

import sys

from saml2.config import Config

base_url, entity_id, certificate = sys.argv[1:]
settings = {"entityid": "https://sp.example.org/sp", "metadata": {"mdq": [{"url": base_url, "cert": certificate}]}}
(source,) = Config().load(settings).metadata.metadata.values()
print(source[entity_id]["entity_id"])
