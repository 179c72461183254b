import { availableParallelism } from "node:os";
import { isDeepStrictEqual } from "node:util";
import { guarded, ignore } from "../base/errors.js";
import { MiB, checkDuration } from "../base/limits.js";
import { warnOfUnknownOptions, type OptionNames } from "../base/unknown-options.js";
import { allFeatures } from "../connection/features.js";
import { CONNECTION_OPTIONS, resolveOptions, type ConnectionOptions } from "../connection/options.js";
import { check } from "./configuration.js";
import { parseSite, type Site, type TaskEnvironment } from "./environment.js";

export interface TaskRunnerOptions {
  /** The computation tokens that running tasks may hold together. Default: the number of cores. */
  tokens?: number;
  /** What selectors see, and a part of every cache key. Default: `{}`. */
  environment?: TaskEnvironment;
  /** The bound of the cache in memory. False: results are neither kept nor looked up. Default: 64 MiB. */
  cache?: false | { maxBytes?: number };
  /** A `NatsConnection` to a server with JetStream. That type is not named, so that this one needs no NATS package. */
  nats?: { isClosed(): boolean; flush(): Promise<void> };
  /** Runners share work and results only within one namespace: letters, digits, `_` and `-`. Default: `"default"`. */
  namespace?: string;
  /** The NATS nodes that keep tickets and results: 1 to 5. Default: 3 on a cluster, else 1; what exists is left as it is. */
  replicas?: number;
  /** Milliseconds after which the ticket of a silent worker is delivered again. Default: 10,000. */
  ackWait?: number;
  /** Milliseconds for which a runner may be blocked or frozen, before others count it as lost. Default: 300,000. */
  maxSilence?: number;
  /** How many workers may be lost while they run one task, before it fails. Default: 3. */
  maxAttempts?: number;
  /** For the connections between coordinators and workers. */
  connection?: Pick<ConnectionOptions, "limits" | "exposeStacks" | "traceLevel">;
  /** Told of errors that have no caller, such as a shared cache that cannot be reached. */
  onError?: (error: unknown) => unknown;
}

/** @internal Options that are checked, with their defaults filled in. */
export interface Settings {
  tokens: number;
  site: Site;
  cacheBytes: number | false;
  namespace: string;
  replicas: number | undefined;
  ackWait: number;
  maxSilence: number;
  maxAttempts: number;
  connection: ConnectionOptions & { probeInterval: number };
  report: (error: unknown) => void;
}

/** @internal */
export const DAY = 24 * 60 * 60_000;
/** It must fit in a consumer's description. */
const MAX_ENVIRONMENT_BYTES = 4096;

function siteOf(environment: TaskEnvironment): Site {
  const json = JSON.stringify(environment);
  const site = parseSite(json?.startsWith("{") ? json : "{}");
  check(
    isDeepStrictEqual(site.environment, environment) && Buffer.byteLength(json) <= MAX_ENVIRONMENT_BYTES,
    `environment must be a plain object of JSON data, of at most ${MAX_ENVIRONMENT_BYTES} bytes`,
  );
  return site;
}

/** @internal */
export function resolveRunnerOptions(options: TaskRunnerOptions): Settings {
  warnOfUnknownOptions(options, {
    tokens: 0,
    environment: 0,
    cache: 0,
    nats: 0,
    namespace: 0,
    replicas: 0,
    ackWait: 0,
    maxSilence: 0,
    maxAttempts: 0,
    connection: 0,
    onError: 0,
  } satisfies OptionNames<TaskRunnerOptions>);
  warnOfUnknownOptions(options.cache, { maxBytes: 0 });
  warnOfUnknownOptions(options.connection, CONNECTION_OPTIONS);
  const { tokens = availableParallelism(), environment = {}, cache, nats, namespace = "default" } = options;
  const { ackWait = 10_000, maxSilence = 300_000, maxAttempts = 3, replicas, onError } = options;
  const cacheBytes = cache !== false && (cache?.maxBytes ?? 64 * MiB);
  check(Number.isSafeInteger(tokens) && tokens > 0, "tokens must be a whole number above 0");
  check(cacheBytes === false || cacheBytes >= 0, "cache.maxBytes must be 0 or more");
  check(nats === undefined || typeof nats?.isClosed === "function", "nats must be a NATS connection");
  check(/^[\w-]{1,64}$/.test(namespace), 'namespace must be 1 to 64 letters, digits, "_" or "-"');
  check([undefined, 1, 2, 3, 4, 5].includes(replicas), "replicas must be a whole number from 1 to 5");
  check(Number.isSafeInteger(maxAttempts) && maxAttempts > 0, "maxAttempts must be a whole number above 0");
  for (const [name, duration] of Object.entries({ ackWait, maxSilence })) {
    check(checkDuration(name, duration, 100) <= DAY, `${name} must be at most a day`);
  }
  const connection = {
    ...options.connection,
    // A task may block its process, so silence is borne for long. A death shows sooner, in the broker's answer to a probe.
    heartbeat: { interval: maxSilence / 20, timeout: maxSilence },
    probeInterval: ackWait / 10,
    reconnect: { resumeWindow: ackWait, maxDelay: ackWait / 10 },
  };
  resolveOptions(connection, allFeatures);
  const report = (error: unknown): void => guarded(() => onError?.(error), ignore);
  return {
    tokens,
    site: siteOf(environment),
    cacheBytes,
    namespace,
    replicas,
    ackWait,
    maxSilence,
    maxAttempts,
    connection,
    report,
  };
}
