// All the code that uses the private fields of the Receiver of ws: one check on fragments, and a faster path for plain
// messages. If a version of ws lacks one of those fields, both are left out, and ws reads the socket by itself.
import type WebSocket from "ws";
import { LARGE_PIECE } from "../../link/wire.js";
import { LongFrame } from "./long-frames.js";
import { readShort, type MessageSink } from "./short-frames.js";

const FRAGMENTS_OF_ANY_SIZE = 1024;
const LEAST_AVERAGE_BYTES = 120;
/** The state of a Receiver that waits for the start of a frame. */
const GET_INFO = 0;
const SINK = Symbol();
const ARRIVING = Symbol();

/** @internal The limit that ws is given. */
export const MAX_FRAGMENTS = FRAGMENTS_OF_ANY_SIZE + Math.ceil(LARGE_PIECE / LEAST_AVERAGE_BYTES);

interface Receiver {
  readonly _isServer: boolean;
  readonly _state: number;
  readonly _errored: boolean;
  readonly _bufferedBytes: number;
  readonly _fragmented: number;
  readonly _numFragments: number;
  readonly _totalPayloadLength: number;
  write(chunk: Uint8Array): boolean;
  [SINK]: MessageSink;
  [ARRIVING]: LongFrame | undefined;
}

function receiverOf(socket: WebSocket): Receiver | undefined {
  return (socket as { _receiver?: Receiver })._receiver;
}

/**
 * @internal Whether the message that is arriving has too many fragments for its size. A proxy may cut it as it likes
 * (RFC 6455, section 5.4), but each fragment takes some hundred bytes of memory until the message is whole.
 */
export function hasTinyFragments(socket: WebSocket): boolean {
  const receiver = receiverOf(socket);
  if (!receiver?.[SINK]) return false;
  return receiver._numFragments > FRAGMENTS_OF_ANY_SIZE + receiver._totalPayloadLength / LEAST_AVERAGE_BYTES;
}

function write(this: Receiver, chunk: Uint8Array): boolean {
  const isIdle = this._state === GET_INFO && this._bufferedBytes === 0 && this._fragmented === 0 && !this._errored;
  const rest = isIdle ? takeMessages(this, chunk) : chunk;
  return !rest || (Object.getPrototypeOf(this) as Receiver).write.call(this, rest);
}

/** Returns what is left for ws, if anything. That starts with a frame. */
function takeMessages(receiver: Receiver, chunk: Uint8Array): Uint8Array | undefined {
  const sink = receiver[SINK];
  for (let rest = chunk; ;) {
    const arriving = receiver[ARRIVING];
    if (arriving) {
      rest = arriving.fill(rest);
      if (!arriving.isWhole) return undefined;
      receiver[ARRIVING] = undefined;
      sink.deliver(arriving.payload);
    }
    const taken = readShort(rest, receiver._isServer, sink);
    if (taken === rest.length) return undefined;
    if (taken > 0) rest = rest.subarray(taken);
    if (receiver._isServer || !(receiver[ARRIVING] = LongFrame.startedBy(rest))) return rest;
  }
}

/** Whether it has every field that this file reads. It has read nothing yet, so their values are known too. */
function isAsExpected(receiver: Receiver): boolean {
  const counts = [receiver._bufferedBytes, receiver._fragmented, receiver._numFragments, receiver._totalPayloadLength];
  return (
    typeof receiver._isServer === "boolean" &&
    typeof receiver._errored === "boolean" &&
    receiver._state === GET_INFO &&
    counts.every((count) => count === 0) &&
    typeof (Object.getPrototypeOf(receiver) as Partial<Receiver>).write === "function"
  );
}

/** @internal Passes plain binary messages straight to the sink, whenever ws holds nothing that they could overtake. */
export function bypassReceiver(socket: WebSocket, sink: MessageSink): void {
  const receiver = receiverOf(socket);
  if (receiver && isAsExpected(receiver)) Object.assign(receiver, { write, [SINK]: sink, [ARRIVING]: undefined });
}

/** @internal Where the socket's next bytes belong, if they are the rest of a long message. */
export function placeOfNextBytes(socket: WebSocket): Uint8Array | undefined {
  return receiverOf(socket)?.[ARRIVING]?.rest;
}
