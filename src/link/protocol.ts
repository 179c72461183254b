// The numbers of the wire protocol; docs/internals/protocol.md explains them. A frame is [sequence, acknowledged, ...messages],
// and a message is [type, ...tokens].

export const PROTOCOL_NAME = "farcall";
export const OLDEST_VERSION = 1;
export const NEWEST_VERSION = 1;

// Control messages: alone in a frame whose sequence is 0, and never replayed.
/** [HELLO, PROTOCOL_NAME, oldest version, newest version, value] */
export const HELLO = 0;
/** [WELCOME, version, value] */
export const WELCOME = 1;
/** [GOODBYE, may dial again, failure name or null, text, reason if any] */
export const GOODBYE = 2;
/** [PING, whether its sender is stuck until all that it sent is acknowledged] */
export const PING = 3;
/** [ACK, whether a parcel is arriving] */
export const ACK = 4;
/** [PARCEL, frame size, ...(token position, size)] */
export const PARCEL = 5;
/** [ASK_LOGIN], from a server */
export const ASK_LOGIN = 6;
/** [LOGIN, value], from a client */
export const LOGIN = 7;
/** [LOGGED_IN], from a server */
export const LOGGED_IN = 8;
/** [LEAVING], from a page: the end of this socket is a goodbye */
export const LEAVING = 9;
/**
 * [LOGIN_REFUSED, whether a second attempt may resume the session, text, reason or null], from a server, before its
 * GOODBYE. In a handshake it has only the flag.
 */
export const LOGIN_REFUSED = 10;

// Session messages. Those with values end in their reference table and its length.
/** [CALL, id or 0, target, method, flags, argument count, ...values] */
export const CALL = 0;
/** [RETURN, id, value] */
export const RETURN = 1;
/** [THROW, id, value] */
export const THROW = 2;
/** [FAIL, id, error value] */
export const FAIL = 3;
/** [CANCEL, id] */
export const CANCEL = 4;
/** [FORGET, id] */
export const FORGET = 5;
/** [RELEASE, ...(export id, count)] */
export const RELEASE = 6;
/** [DESCRIBE, stub count, ...stub names, ...method names] */
export const DESCRIBE = 7;
/** [SCOPE, key, held] */
export const SCOPE = 8;
/** [ITEM, channel, value] */
export const ITEM = 9;
/** [PART, channel, bytes] */
export const PART = 10;
/** [END, channel, succeeded, value] */
export const END = 11;
/** [CREDIT, channel, weight, note if any]; features/streams/channel.ts has the notes */
export const CREDIT = 12;
/** [STOP, channel, succeeded, value] */
export const STOP = 13;
/** [READY] */
export const READY = 14;
/** [CLOSING, may dial again, reason if any] */
export const CLOSING = 15;
/** [DRAINED] */
export const DRAINED = 16;
/** [REVOKE, export id] */
export const REVOKE = 17;
/** [COLLECT, gateways that it may yet cross] */
export const COLLECT = 18;
/** [STALE], from a gateway: what it relays to this client has lost its own session */
export const STALE = 22;

// The flags of a CALL.
/** The callee keeps the result for pipelined calls, until FORGET. */
export const KEEP = 1;
/** The values start with the metadata. */
export const WITH_METADATA = 2;
/** The caller gave up before this left, so it must not run. */
export const WITHDRAWN = 4;
/** The key of an idempotent call comes before the metadata. */
export const WITH_KEY = 8;
/** The milliseconds for which the caller will still wait come before the key. */
export const WITH_TIMEOUT = 16;

// The method of a CALL is a name, null for a function, or one of these with a scope as the target.
/** (name) */
export const GET_VARIABLE = 0;
/** (class name, ...arguments) */
export const CONSTRUCT = 1;
/** (class name, method, ...arguments) */
export const CALL_STATIC = 2;
/** (variable name, method, ...arguments) */
export const CALL_VARIABLE = 3;
/** (plan, captures), with a kept result as the target. */
export const MAP = 4;

/** The name of a call in errors, statistics and interceptors. */
export function nameOf(method: string | number | null): string {
  if (typeof method === "string") return method;
  return `(${["variable", "new", "static", "message", "map"][method!] ?? "function"})`;
}

// Entries of a reference table.
/** export id, class number */
export const EXPORTED = 0;
/** The receiver's export id, or the key of a scope for its root. */
export const RECEIVERS_OWN = 1;
/** No operands. */
export const SENDERS_ROOT = 2;
/** call id, key count, ...keys */
export const PIPED = 3;
/** The index of an earlier entry. */
export const REPEATED = 4;
// Each of these is followed by a channel and a size, which is 0 but for a blob.
export const PROMISE = 5;
export const SIGNAL = 6;
export const ITERABLE = 7;
export const READABLE = 8;
export const WRITABLE = 9;
export const BLOB = 10;

export const STREAM_MESSAGES: readonly number[] = [ITEM, PART, END, CREDIT, STOP];
export const STREAM_ENTRIES: readonly number[] = [PROMISE, SIGNAL, ITERABLE, READABLE, WRITABLE, BLOB];

export function isStream(kind: number): boolean {
  return kind >= ITERABLE;
}

/** What an entry counts against maxItems, beyond its tokens. */
export function entryCost(kind: number): number {
  return 3 + (isStream(kind) ? 128 : kind >= PROMISE ? 32 : 0);
}
