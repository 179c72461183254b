import { RMIConnectionRefusedError, expectOfPeer } from "../base/errors.js";
import { handshakeLimits, type Limits } from "../base/limits.js";
import { extended } from "../base/records.js";
import { ValueReader } from "../values/reader.js";
import { isCount, type Budget, type Frame, type Token } from "../values/tokens.js";
import { ValueWriter, type WriteContext } from "../values/writer.js";
import { HELLO, NEWEST_VERSION, OLDEST_VERSION, PROTOCOL_NAME, WELCOME } from "./protocol.js";
import { LARGE_PIECE, SMALL_PIECE, type Wire } from "./wire.js";

/** The additions to the protocol that a side understands. A feature may state flags of its own. */
export interface PeerFlags {
  /** Whether the sender keeps results for pipelined calls. */
  pipelines?: boolean;
  /** Whether the sender takes Headers, URLSearchParams, Request and Response; and resizable buffers. */
  fetches?: boolean;
  resizes?: boolean;
  /** Whether the sender takes fractions as hundredths. */
  decimals?: boolean;
  /** Whether the sender replays a MAP. */
  maps?: boolean;
  /** Whether the sender knows REVOKE. */
  revokes?: boolean;
  /** Whether the sender knows WITH_KEY, STALE and LEAVING. */
  keeps?: boolean;
  /** Whether the sender takes COLLECT. */
  collects?: boolean;
  /** Whether the sender knows WITH_TIMEOUT. */
  deadlines?: boolean;
}

/** The value in a HELLO or a WELCOME. Fields that a reader does not know are ignored. */
export interface Greeting extends PeerFlags {
  /** In a HELLO: what the client wants other than a session. */
  intent?: "ping" | "shutdown";
  credentials?: unknown;
  /** In a HELLO, the session to resume. In a WELCOME, the session that starts or goes on. */
  session?: string;
  secret?: string;
  /** The last frame of that session that the sender has. Absent from the WELCOME of a new session. */
  received?: number;
  name?: string;
  /** The `version` option of the sender, if it has one. */
  version?: string;
  limits?: Partial<Limits>;
  /** Absent without a root; null for a function; else the operands of a DESCRIBE. */
  root?: Token[] | null;
  resumeWindow?: number;
  pieceSize?: number;
  /** Whether the sender knows ASK_LOGIN, LOGIN and LOGGED_IN. */
  logins?: boolean;
  /** In a HELLO: whether the client knows LOGIN_REFUSED. */
  retriesLogin?: boolean;
  /** In a HELLO: this is the second attempt after LOGIN_REFUSED, so no new session may start. */
  resumeOnly?: boolean;
  /** In a WELCOME: the server is still setting the connection up, and will send READY. */
  preparing?: boolean;
}

export interface Handshake {
  /** Whether the peer said HELLO, not WELCOME. */
  isHello: boolean;
  version: number;
  greeting: Greeting;
}

/** No class of the program's is built, and none of its code run, for a peer that is not yet admitted. */
const plainValues: WriteContext = {
  sendLimits: handshakeLimits,
  resolver: { getClass: () => undefined, getName: () => undefined },
  exposeStacks: false,
  autoRemote: false,
  byValueOnly: true,
  isReference: () => false,
  unwrap: (value) => value,
};

/** A control message that ends in a value. */
export function withValue(header: Token[], value: unknown, sendLimits = handshakeLimits): Token[] {
  return new ValueWriter(header, { ...plainValues, sendLimits }).write(value, "the handshake").finish().tokens;
}

export function readValue(
  message: Token[],
  start: number,
  budget: Budget,
  limits: Limits,
  allowRegExp?: boolean,
): unknown {
  return new ValueReader(message, start, { resolver: plainValues.resolver, limits, allowRegExp }, budget).read();
}

function greet(wire: Wire, header: Token[], greeting: Greeting, sendLimits: Limits): void {
  const pieceSize = wire.transport.reportsProgress ? LARGE_PIECE : SMALL_PIECE;
  wire.sendControl(withValue(header, extended(greeting, { pieceSize }), sendLimits));
}

export function sendHello(wire: Wire, greeting: Greeting): void {
  greet(wire, [HELLO, PROTOCOL_NAME, OLDEST_VERSION, NEWEST_VERSION], greeting, handshakeLimits);
}

/** A root can have many methods, so a WELCOME may be larger than a HELLO. */
export const welcomeLimits: Limits = { ...handshakeLimits, maxMessageBytes: LARGE_PIECE, maxItems: LARGE_PIECE / 16 };

export function sendWelcome(wire: Wire, version: number, greeting: Greeting): void {
  greet(wire, [WELCOME, version], greeting, welcomeLimits);
}

function agreeOnVersion(oldest: Token, newest: Token): number {
  expectOfPeer(isCount(oldest) && isCount(newest), "handshake");
  const version = Math.min(newest, NEWEST_VERSION);
  if (version >= Math.max(oldest, OLDEST_VERSION)) return version;
  throw new RMIConnectionRefusedError(
    `No protocol version in common: one side speaks ${oldest} to ${newest}, the other ${OLDEST_VERSION} to ` +
      `${NEWEST_VERSION}. Upgrade farcall on the older side`,
  );
}

/** Reads the first frame on a wire, and checks the type of each field that is used. */
export function readHandshake(wire: Wire, frame: Frame, budget: Budget, allowRegExp?: boolean): Handshake {
  const message = frame[2] as Token[];
  expectOfPeer(frame[0] === 0, "handshake");
  const isHello = message[0] === HELLO && message[1] === PROTOCOL_NAME;
  expectOfPeer(isHello || message[0] === WELCOME, "handshake");
  const version = isHello ? agreeOnVersion(message[2], message[3]) : agreeOnVersion(message[1], message[1]);
  const greeting = readValue(message, isHello ? 4 : 2, budget, wire.limits, allowRegExp) as Greeting | null;
  expectOfPeer(typeof greeting === "object" && greeting, "handshake");

  const { session = "", secret = "", name = "", received = 0, resumeWindow = 0, pieceSize = 0, root } = greeting;
  expectOfPeer(
    [session, secret, name, greeting.version ?? ""].every((text) => typeof text === "string") &&
      isCount(received) &&
      isCount(pieceSize) &&
      typeof resumeWindow === "number" &&
      resumeWindow >= 0 &&
      (root === undefined || root === null || Array.isArray(root)),
    "handshake",
  );
  wire.pieceSize = Math.min(Math.max(pieceSize, SMALL_PIECE), LARGE_PIECE);
  return { isHello, version, greeting };
}
