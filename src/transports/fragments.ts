// A proxy may cut a message into fragments of any size (RFC 6455, section 5.4). Each takes some hundred bytes of memory
// until the message is whole, so many are allowed only if they are of a reasonable size.
import type WebSocket from "ws";
import { LARGE_PIECE } from "../link/wire.js";

const FRAGMENTS_OF_ANY_SIZE = 1024;
const LEAST_AVERAGE_BYTES = 120;

/** @internal What ws allows. */
export const MAX_FRAGMENTS = FRAGMENTS_OF_ANY_SIZE + Math.ceil(LARGE_PIECE / LEAST_AVERAGE_BYTES);

/** ws tells of fragments in no other way. Should these fields go, MAX_FRAGMENTS still holds. */
interface WithReceiver {
  _receiver?: { _numFragments: number; _totalPayloadLength: number };
}

/** @internal Whether the message that is arriving has too many fragments for its size. */
export function hasTinyFragments(socket: WebSocket): boolean {
  const receiver = (socket as WithReceiver)._receiver;
  if (!receiver) return false;
  return receiver._numFragments > FRAGMENTS_OF_ANY_SIZE + receiver._totalPayloadLength / LEAST_AVERAGE_BYTES;
}
