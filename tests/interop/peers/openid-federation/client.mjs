// client.mjs MODULES ANCHOR LEAF REPEATS [PROXY_PORT]
//
// Builds the leaf's chains with @openid-federation/core, which is installed in MODULES, and prints them
// with the time that each repeat took. With a proxy, every request goes there under its own Host.

import { createPublicKey, verify } from "node:crypto";
import { get } from "node:http";
import { createRequire } from "node:module";
import { buffer } from "node:stream/consumers";

const [modules, anchor, leaf, repeats, proxyPort] = process.argv.slice(2);
const { resolveTrustChains } = createRequire(`${modules}/`)("@openid-federation/core");

async function viaProxy(url) {
  const { host, pathname, search } = new URL(url);
  const options = { host: "127.0.0.1", port: proxyPort, path: pathname + search, headers: { host } };
  const response = await new Promise((resolve, reject) => get(options, resolve).on("error", reject));
  return new Response(await buffer(response), { status: response.statusCode, headers: response.headers });
}

// The library's fetchCallback defaults to this, and resolveTrustChains of 0.2.1 passes no other on.
if (proxyPort) globalThis.fetch = viaProxy;

async function verifyJwtCallback({ data, signature, jwk }) {
  const key = createPublicKey({ key: jwk, format: "jwk" });
  return verify("sha256", data, { key, dsaEncoding: "ieee-p1363" }, signature);
}

let chains;
const millis = [];
for (let repeat = 0; repeat < Number(repeats); repeat++) {
  const start = performance.now();
  chains = await resolveTrustChains({ entityId: leaf, trustAnchorEntityIds: [anchor], verifyJwtCallback });
  millis.push(performance.now() - start);
}
const found = chains.map(({ chain, resolvedLeafMetadata }) => ({
  links: chain.map(({ iss, sub }) => [iss, sub]),
  metadata: resolvedLeafMetadata,
}));
console.log(JSON.stringify({ chains: found, millis }));
