import { RMIConfigurationError, RMIResourceUnavailableError, ignore } from "../../base/errors.js";
import { warnOfUnknownOptions, type OptionNames } from "../../base/unknown-options.js";
import { composeChains } from "../../calls/chains.js";
import type { Feature } from "../../calls/feature.js";
import { withStandIns } from "../../connection/missing-features.js";
import { resolveOptions } from "../../connection/options.js";
import { pipeliningFeature } from "../../features/pipelining/index.js";
import type { Pipeline } from "../../features/pipelining/pipeline-types.js";
import { handleOf } from "../../objects/references.js";
import { needsSocket, withoutStreams } from "./batch-format.js";
import { BatchLink, ENDED, type BatchClient } from "./batch-link.js";
import type { HttpBatchOptions } from "./batch-request.js";
import { BatchRoot } from "./batch-root.js";

export type { HttpBatchOptions };

/** This comes last, so it is asked for every reference that no other feature sends. The server could never call back. */
const batchFeature: Feature = {
  name: "httpBatch",
  send: (call, next) => (call.handle.scope.host.link as BatchLink).sendStage(call, next),
  sends: () => true,
  open: () => ({
    plan: () => ({
      add(object) {
        if (handleOf(object)) throw new RMIResourceUnavailableError(`cannot send a proxy from elsewhere: ${ENDED}`);
        throw needsSocket("a callback or an object by reference");
      },
    }),
  }),
};

function toUrl(address: string | URL): URL {
  const base = globalThis.location?.href;
  try {
    const url = new URL(address, base);
    if (/^(ws|http)s?:$/.test(url.protocol) && !url.username && !url.password)
      return new URL(url.href.replace(/^ws/, "http"));
  } catch {
    // Reported below.
  }
  throw new RMIConfigurationError(
    "The address must start with http:// or https://, or be relative to a page, and have no user name",
  );
}

/**
 * Returns a server's root, without a socket. The calls of one tick, dependent ones included, are sent in one POST and
 * share one short session. The root can be used for ever; other references end with their batch.
 */
export function httpBatch<Root = unknown>(address: string | URL, options: HttpBatchOptions = {}): Pipeline<Root> {
  warnOfUnknownOptions(options, {
    auth: 0,
    headers: 0,
    fetch: 0,
    timeout: 0,
    split: 0,
  } satisfies OptionNames<HttpBatchOptions>);
  // A module with a page's relative address may be loaded by a server too, so that address is checked only when used.
  const checked = String(address).startsWith("/") ? undefined : toUrl(address);
  // A relative address follows the page's own, which may change.
  const absolute = /^\w+:/.test(String(address)) ? checked : undefined;
  const features = withStandIns([pipeliningFeature, withoutStreams(), { name: "heldCalls" }]).concat(batchFeature);
  const client: BatchClient = {
    options,
    owner: {
      options: resolveOptions({ timeout: options.timeout, promptCollections: false }, []),
      features,
      chains: composeChains(features),
      connection: {},
      finished: true,
      report: ignore,
    },
    url: () => absolute ?? toUrl(address),
    welcomed: (greeting) => root.learn(greeting.root),
  };
  const root: BatchRoot = new BatchRoot(() => {
    const { defaultScope } = (client.gathering ??= new BatchLink(client)).session;
    defaultScope.root = root.face;
    return defaultScope;
  });
  return root.face as Pipeline<Root>;
}
