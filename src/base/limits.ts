import { RMIConfigurationError, RMILimitError } from "./errors.js";

/** Each end enforces its own limits, and sends within the lower of its own and its peer's. */
export interface Limits {
  /** The encoded size of one call, result or stream item. Default: 32 MiB. */
  maxMessageBytes: number;
  /** How deeply one value may nest. Default: 256. */
  maxDepth: number;
  /** The values in one message, costly kinds counting for more. Default: 2,000,000. */
  maxItems: number;
  /** Objects held by reference, each way; likewise unsettled promises and signals. Default: 250,000. */
  maxReferences: number;
  /** Calls that await their reply, each way. Default: 100,000. */
  maxPendingCalls: number;
  /** Bytes unsent or unacknowledged. Default: 64 MiB. */
  maxBufferedBytes: number;
  /** The `Blob`s and `File`s of one message, and of all calls that are arriving or running. Default: 128 MiB. */
  maxBlobBytes: number;
  /** Calls served a second, which is also the largest burst. Default: no limit. */
  maxCallsPerSecond: number;
  /** Sessions that a server holds, those that wait for a resume included. Default: no limit. */
  maxConnections: number;
  /** What all the peers of a server can make it hold. Default: half the limit of the heap. */
  maxTotalBytes?: number;
  /** Of a server, for each address: sessions, handshakes under way, and refused logins a minute. Default: no limit. */
  maxConnectionsPerAddress?: number;
  maxHandshakesPerAddress?: number;
  maxRefusalsPerAddress?: number;
}

export const KiB = 1024;
export const MiB = 1024 * KiB;

const sendersLimits = {
  maxMessageBytes: 32 * MiB,
  maxDepth: 256,
  maxItems: 2_000_000,
  maxReferences: 250_000,
  maxPendingCalls: 100_000,
  maxBufferedBytes: 64 * MiB,
  maxBlobBytes: 128 * MiB,
};

export const defaultLimits: Readonly<Limits> = {
  ...sendersLimits,
  maxCallsPerSecond: Infinity,
  maxConnections: Infinity,
  maxTotalBytes: undefined,
  maxConnectionsPerAddress: undefined,
  maxHandshakesPerAddress: undefined,
  maxRefusalsPerAddress: undefined,
};

/** The protocol's own messages fit within these, so no limit may be lower. */
export const floors = {
  maxMessageBytes: KiB,
  maxItems: 256,
  maxDepth: 4,
  maxBufferedBytes: KiB,
  maxTotalBytes: MiB,
};

/** For a client that is not yet admitted. */
export const handshakeLimits: Readonly<Limits> = { ...defaultLimits, maxMessageBytes: 16 * KiB, maxItems: 16 * KiB };

// Fixed bounds, for each connection and direction.
export const MAX_CLASSES = 4096;
export const MAX_CLASS_TEXT = MiB;
export const MAX_SCOPES = 4096;
export const MAX_SCOPE_NAME = 256;
export const MAX_STREAMS = 1024;

type LimitName = keyof Limits;

function floorOf(name: LimitName): number {
  return (floors as Partial<Limits>)[name] ?? 0;
}

function isAllowed(name: LimitName, value: unknown): value is number {
  return typeof value === "number" && value >= floorOf(name);
}

export function resolveLimits(chosen: Partial<Limits> | undefined): Readonly<Limits> {
  if (!chosen) return defaultLimits;
  const limits = { ...defaultLimits };
  for (const [name, value] of Object.entries(chosen) as [LimitName, unknown][]) {
    if (!Object.hasOwn(limits, name)) throw new RMIConfigurationError(`There is no limits.${name}`);
    if (value === undefined) continue;
    if (!isAllowed(name, value)) {
      throw new RMIConfigurationError(`limits.${name} must be a number of at least ${floorOf(name)}`);
    }
    limits[name] = value;
  }
  return limits;
}

/** The limits that the peer is told, so that it can keep to them. It uses the rate only to pace held calls. */
export function statedLimits(limits: Limits): Partial<Limits> {
  return Object.fromEntries(
    Object.entries(limits).filter(
      ([name, limit]) => name in sendersLimits || (name === "maxCallsPerSecond" && limit < Infinity),
    ),
  );
}

/** The limits to send within. What the peer states is untrusted: it can only lower them, and only to their floors. */
export function lowerLimits(own: Readonly<Limits>, stated: unknown): Readonly<Limits> {
  let limits = own;
  for (const name of Object.keys(own) as LimitName[]) {
    const value = (stated as Partial<Limits> | undefined)?.[name];
    if (isAllowed(name, value) && value < own[name]!) limits = { ...limits, [name]: value };
  }
  return limits;
}

export function limitError(name: LimitName, size: number, limit: number): RMILimitError {
  return boundError(`limits.${name}`, size, limit);
}

export function boundError(what: string, size: number, limit: number): RMILimitError {
  return new RMILimitError(`${what} exceeded: ${size} is over the limit of ${limit}`);
}

/** @internal */
export function checkDuration(name: string, value: unknown, least = 0): number {
  if (typeof value === "number" && value >= least) return value;
  throw new RMIConfigurationError(`${name} must be ${least} or more milliseconds`);
}
