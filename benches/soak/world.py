"""Who has what in each epoch, the proxy's configuration for that, and the questions that clients ask about it.

| Mount        | Upstreams                                                                                  |
| /mdq/        | `even` and `odd`, whose documents pass unchanged                                           |
| /gateway/    | `high`, `aggregate` and the preloaded `low`, signed here, with a selection and discovery   |
| /iiidap/     | `node`, which also serves the bootstrap table                                              |
| /federation/ | `listing`, of three pages                                                                  |
| /resolver/   | `anchor`, below it `middle`, and below that the `leaves`                                   |
"""

from collections.abc import Callable, Mapping
from functools import partial
from pathlib import Path
from urllib.parse import quote, urlencode

from harness.documents import place

from .judge import TIMEOUT, Question

MOUNTS = {
    "/mdq/": ("even", "odd"),
    "/gateway/": ("high", "aggregate", "low"),
    "/iiidap/": ("node",),
    "/federation/": ("listing",),
    "/resolver/": ("anchor", "leaves", "middle"),
}
UPSTREAMS = [upstream for upstreams in MOUNTS.values() for upstream in upstreams]
PLAIN_ENTITIES = range(200)
GATEWAY_ENTITIES = range(72)
# `low` has these too. Clients ask for them only while it is down, so that only preloading can have fetched them.
RESERVE_ENTITIES = range(100, 120)
LEAVES = range(40)
# The aggregate's version of it has a malformed validUntil. `low` has a good one, which must not take its place.
BAD_ENTITY = 3
UNWANTED_REGISTRAR = "https://unwanted.example"


def has(upstream: str, number: int, epoch: int) -> bool:
    match upstream:
        case "even" | "odd":
            return number % 5 != 0 and upstream == ("even", "odd")[number % 2]
        case "node":
            return number % 5 != 0
        case "high":
            # Some it always has, and some for two epochs in four.
            comes_and_goes = number % 4 == 1 and (number // 4 + epoch) % 4 < 2
            return number in GATEWAY_ENTITIES and (number % 8 == 0 or comes_and_goes)
        case "aggregate":
            return number in GATEWAY_ENTITIES and number % 3 == 0
        case "low":
            return number in RESERVE_ENTITIES or (number in GATEWAY_ENTITIES and number % 5 != 0)
        case "middle":
            # It removes one leaf after another, and never lists the first.
            return epoch < 4 * number
        case _:
            return upstream == "listing"


def is_unwanted(upstream: str, number: int) -> bool:
    return upstream == "low" and number % 7 == 0


def entity_id(number: int) -> str:
    return f"urn:bench:{number}"


def _is_served(upstream: str, number: int, epoch: int) -> bool:
    is_blocked = number == BAD_ENTITY and upstream in ("aggregate", "low")
    return has(upstream, number, epoch) and not is_blocked and not is_unwanted(upstream, number)


def _offers(mount: str, number: int) -> dict[str, Callable[[int], bool]]:
    return {upstream: partial(_is_served, upstream, number) for upstream in MOUNTS[mount]}


def _lookup(mount: str, number: int) -> Question:
    kind = "signed" if mount == "/gateway/" else "entity"
    reserved = frozenset({"aggregate", "low"} if kind == "signed" else ())
    target = f"{mount}entities/{quote(entity_id(number))}"
    return Question(kind, entity_id(number), target, _offers(mount, number), reserved)


def _search(number: int) -> Question:
    return Question("search", entity_id(number), f"/gateway/entities/?q={place(number)}", _offers("/gateway/", number))


def _identifier(number: int) -> Question:
    return Question("iiidap", f"86.100/{number}", f"/iiidap/identifier/86.100/{number}", _offers("/iiidap/", number))


def _resolve(urls: Mapping[str, str], number: int) -> Question:
    leaf = f"{urls['leaves']}/{number}"
    target = "/resolver/resolve?" + urlencode({"sub": leaf, "trust_anchor": urls["anchor"]})
    return Question("resolve", leaf, target, _offers("/resolver/", number), frozenset(MOUNTS["/resolver/"]))


def questions(urls: Mapping[str, str]) -> dict[str, list[Question]]:
    """In groups that have their own clients, so that one hanging upstream does not hold up all requests."""
    return {
        "entity": [_lookup("/mdq/", number) for number in PLAIN_ENTITIES],
        "signed": [_lookup("/gateway/", number) for number in GATEWAY_ENTITIES],
        "reserve": [_lookup("/gateway/", number) for number in RESERVE_ENTITIES],
        "search": [_search(number) for number in GATEWAY_ENTITIES],
        "iiidap": [_identifier(number) for number in PLAIN_ENTITIES],
        "listing": [Question("listing", "", "/federation/list", _offers("/federation/", 0))],
        "resolve": [_resolve(urls, number) for number in LEAVES],
    }


def configuration(urls: Mapping[str, str], keys: Path, reloads: int) -> str:
    """The entities take about three times `cache.memory`. A setting differs from each reload to the next."""
    return f"""
        cache = {{ dir = 'store', dir_size = '6 MiB', memory = '768 KiB', slow_wait = '{TIMEOUT * 500}ms' }}

        [upstream]
        max_concurrent = {24 + reloads % 8}
        silence_timeout = '{TIMEOUT}s'
        retry_interval = '1s'

        [[mdq]]
        upstream = [{{ url = '{urls["even"]}/' }}, {{ url = '{urls["odd"]}/' }}]

        [[mdq]]
        path = '/gateway/'
        signing = {{ certificate = '{keys}/proxy.pem', key = '{keys}/proxy.key' }}
        discovery = true
        [[mdq.upstream]]
        url = '{urls["high"]}/'
        trusted = true
        [[mdq.upstream]]
        aggregate = '{urls["aggregate"]}/entities'
        trusted = true
        [[mdq.upstream]]
        url = '{urls["low"]}/'
        trusted = true
        exclude = {{ registrar = '{UNWANTED_REGISTRAR}' }}
        preload = '*'
        preload_rate = '100/s'

        [[iiidap]]
        bootstrap = '{urls["node"]}/bootstrap.json'

        [[federation]]
        upstream = [{{ entity_id = '{urls["listing"]}', extended_list_endpoint = '{urls["listing"]}/pages' }}]

        [[federation]]
        path = '/resolver/'
        resolver = {{ entity_id = 'https://gateway.example/resolver', key = '{keys}/proxy.key' }}
        upstream = [{{ entity_id = '{urls["anchor"]}' }}]
        """
