// origins.mjs ANCHOR_PORT MIDDLE_PORT LEAF_PORT INTERMEDIATES LEAVES [RESOLVE_URL]
//
// A federation of three levels, each on a port of its own: the anchor, /middle0 and up, and /leaf0 and
// up. Everything is signed at the start. /bytes tells how large all the statements are together,
// /requests how many have come, and /join adds a leaf. With RESOLVE_URL, the anchor advertises that
// endpoint and writes its keys to anchor.key and anchor.jwks.

import { generateKeyPairSync, sign } from "node:crypto";
import { writeFileSync } from "node:fs";
import { createServer } from "node:http";

const [anchorPort, middlePort, leafPort, intermediates, leaves] = process.argv.slice(2).map(Number);
const resolveUrl = process.argv[7];
const STATEMENT = "application/entity-statement+jwt";
const documents = new Map();
let bytes = 0;
let requests = 0;

const encode = (value) => Buffer.from(JSON.stringify(value)).toString("base64url");

function publish(url, issuer, subject, claims) {
  const iat = Math.floor(Date.now() / 1000);
  const header = { alg: "ES256", kid: "key", typ: "entity-statement+jwt" };
  const payload = { iss: issuer.id, sub: subject.id, iat, exp: iat + 86_400, jwks: subject.jwks, ...claims };
  const signed = `${encode(header)}.${encode(payload)}`;
  const proof = sign("sha256", Buffer.from(signed), { key: issuer.privateKey, dsaEncoding: "ieee-p1363" });
  const body = `${signed}.${proof.toString("base64url")}`;
  documents.set(url, { type: STATEMENT, body });
  bytes += body.length;
}

function entity(id, metadata, superior, stated = {}) {
  // Exporting the key in a second step can deadlock Node 20, if a garbage collection falls into it.
  const options = { namedCurve: "P-256", publicKeyEncoding: { format: "jwk" } };
  const { publicKey, privateKey } = generateKeyPairSync("ec", options);
  const self = { id, privateKey, jwks: { keys: [{ ...publicKey, kid: "key" }] }, list: [] };
  publish(`${id}/.well-known/openid-federation`, self, self, { metadata, authority_hints: superior && [superior.id] });
  if (superior) {
    superior.list.push(id);
    publish(`${superior.id}/fetch ${id}`, superior, self, stated);
  }
  return self;
}

function authority(id, superior, stated) {
  const endpoints = { federation_list_endpoint: `${id}/list`, federation_fetch_endpoint: `${id}/fetch` };
  endpoints.federation_resolve_endpoint = superior ? undefined : resolveUrl;
  return entity(id, { federation_entity: endpoints }, superior, stated);
}

const policy = (operators) => ({ metadata_policy: { openid_relying_party: operators } });
const anchor = authority(`http://127.0.0.1:${anchorPort}`);
const middles = Array.from({ length: intermediates }, (_, number) =>
  authority(
    `http://127.0.0.1:${middlePort}/middle${number}`,
    anchor,
    policy({ grant_types: { subset_of: ["authorization_code", "refresh_token"] } }),
  ),
);
function addLeaf(number) {
  const id = `http://127.0.0.1:${leafPort}/leaf${number}`;
  const openid_relying_party = {
    client_name: `Service ${number}`,
    client_registration_types: ["automatic"],
    grant_types: ["authorization_code", "implicit"],
    redirect_uris: [`${id}/callback`],
    logo_uri: `${id}/logo.png`,
  };
  entity(id, { openid_relying_party }, middles[number % intermediates], policy({ contacts: { add: ["ops@example.org"] } }));
}
function publishLists() {
  for (const { id, list } of [anchor, ...middles]) {
    documents.set(`${id}/list`, { type: "application/json", body: JSON.stringify(list) });
  }
}
for (let number = 0; number < leaves; number++) {
  addLeaf(number);
}
publishLists();
if (resolveUrl) {
  writeFileSync("anchor.key", anchor.privateKey.export({ type: "pkcs8", format: "pem" }));
  writeFileSync("anchor.jwks", JSON.stringify(anchor.jwks));
}
documents.set(`${anchor.id}/bytes`, { type: "application/json", body: String(bytes) });

function answer(request, response) {
  const { origin, pathname, searchParams } = new URL(request.url, `http://${request.headers.host}`);
  if (pathname === "/requests") {
    return response.end(String(requests));
  }
  if (pathname === "/join") {
    addLeaf(leaves);
    publishLists();
    return response.end();
  }
  requests++;
  const document = documents.get(`${origin}${pathname} ${searchParams.get("sub") ?? ""}`.trim());
  response.writeHead(document ? 200 : 404, {
    "Content-Type": document?.type ?? "application/json",
    "Cache-Control": "max-age=3600",
  });
  response.end(document?.body ?? '{"error": "not_found"}');
}

// The anchor's port opens last, and so tells that all are open.
for (const port of [leafPort, middlePort, anchorPort]) {
  createServer(answer).listen(port, "127.0.0.1");
}
