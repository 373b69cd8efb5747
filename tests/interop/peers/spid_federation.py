"""spid_federation.py PORT ANCHOR LEAF=TYPE...: a trust anchor of spid-cie-oidc, and its leaves.

All share the port, and are told apart by Host and path. Each exchange is added to ./journal before it is answered.
"""

import json
import sys
from urllib.parse import urlsplit

import django
from django.conf import settings
from django.core.management import call_command
from django.core.servers.basehttp import run
from django.core.wsgi import get_wsgi_application
from django.urls import include, path

urlpatterns = []

# Where a provider leaves one of these out, ofcli adds a default of its own to what it resolves.
PROVIDER = {
    "version": "3.0",
    "claims_parameter_supported": True,
    "grant_types_supported": ["authorization_code"],
    "request_parameter_supported": True,
    "request_uri_parameter_supported": False,
    "require_request_uri_registration": False,
    "token_endpoint_auth_methods_supported": ["private_key_jwt"],
}


def journal(respond):
    def middleware(request):
        response = respond(request)
        with open("journal", "a") as file:
            file.write(json.dumps({"url": request.build_absolute_uri(), "body": response.content.decode()}) + "\n")
        return response

    return middleware


def configure(anchor_id):
    settings.configure(
        SECRET_KEY="only for this test",
        ALLOWED_HOSTS=["127.0.0.1"],
        ROOT_URLCONF=__name__,
        MIDDLEWARE=[f"{__name__}.journal"],
        USE_TZ=True,
        DEFAULT_AUTO_FIELD="django.db.models.BigAutoField",
        DATABASES={"default": {"ENGINE": "django.db.backends.sqlite3", "NAME": "database"}},
        INSTALLED_APPS=[
            "django.contrib.auth",
            "django.contrib.contenttypes",
            "spid_cie_oidc.entity",
            "spid_cie_oidc.authority",
        ],
        OIDCFED_TRUST_ANCHORS=[anchor_id],
        OIDCFED_DEFAULT_TRUST_ANCHOR=anchor_id,
        FEDERATION_DEFAULT_POLICY={},
    )
    django.setup()
    urlpatterns.extend(path("", include(f"spid_cie_oidc.{app}.urls")) for app in ("entity", "authority"))
    call_command("migrate", verbosity=0)


def enrol(anchor_id, leaves):
    # Models can be imported only once Django is set up.
    from spid_cie_oidc.authority import models
    from spid_cie_oidc.entity.models import FederationEntityConfiguration
    from spid_cie_oidc.entity.views import entity_configuration

    def entity(entity_id, kind, metadata, **fields):
        return FederationEntityConfiguration.objects.create(
            sub=entity_id, entity_type=kind, metadata={kind: metadata}, is_active=True, **fields
        )

    endpoints = {
        f"federation_{name}_endpoint": f"{anchor_id}/{name}" for name in ("fetch", "list", "trust_mark_status")
    }
    issuers = {f"{anchor_id}/marks/{kind}": [anchor_id] for _, kind in leaves}
    anchor = entity(anchor_id, "federation_entity", endpoints, trust_mark_issuers=issuers)
    policy = {"policy_uri": {"value": "https://anchor.example/policy"}, "contacts": {"add": ["ops@anchor.example"]}}
    for leaf_id, kind in leaves:
        leaf = entity(
            leaf_id,
            kind,
            {"organization_name": "Example"} | (PROVIDER if kind == "openid_provider" else {}),
            authority_hints=[anchor_id],
        )
        descendant = models.FederationDescendant.objects.create(
            name=leaf_id,
            sub=leaf_id,
            type=kind,
            jwks=leaf.public_jwks,
            status="valid",
            is_active=True,
            metadata_policy={kind: policy},
        )
        # It lists only descendants that have a profile.
        mark = f"{anchor_id}/marks/{kind}"
        profile, _ = models.FederationEntityProfile.objects.get_or_create(
            name=kind, profile_category=kind, profile_id=mark, defaults={"trust_mark_template": {"id": mark}}
        )
        assigned = models.FederationEntityAssignedProfile.objects.create(
            descendant=descendant, profile=profile, issuer=anchor
        )
        leaf.trust_marks = [assigned.trust_mark]
        leaf.save()
        urlpatterns.append(path(f"{urlsplit(leaf_id).path[1:]}/.well-known/openid-federation", entity_configuration))


if __name__ == "__main__":
    port, anchor_id, *leaves = sys.argv[1:]
    configure(anchor_id)
    enrol(anchor_id, [leaf.split("=") for leaf in leaves])
    run("127.0.0.1", int(port), get_wsgi_application(), threading=True)
