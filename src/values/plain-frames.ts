// Most frames are a few calls or replies of integers and names. This checks and decodes those in one pass. It reads a
// strict subset of what passes the scan, and leaves all else, every fault included, to the scan and cbor-x.
import { MAX_FRAME_ENTRIES } from "./scan.js";
import { BYTES_COST, type Budget, type Frame, type Token } from "./tokens.js";

/** Bounds what is allocated before the budget is known to allow it, and the work that is lost by giving up. */
const MAX_BYTES = 4096;
const SIMPLE_VALUES = [false, true, null, undefined];
/** By a hash of three of its bytes. A method's name is then neither built nor hashed again for each call. */
const recentText = new Array<string>(256).fill("");

/** Undefined unless it is ASCII. */
function readText(bytes: Uint8Array, start: number, length: number): string | undefined {
  if (length === 0) return "";
  const slot = (31 * bytes[start] + 7 * bytes[start + length - 1] + bytes[start + (length >> 1)] + length) & 255;
  const recent = recentText[slot];
  let same = recent.length === length;
  for (let index = 0; same && index < length; index++) same = recent.charCodeAt(index) === bytes[start + index];
  if (same) return recent;
  let text = "";
  for (let index = 0; index < length; index++) {
    if (bytes[start + index] > 127) return undefined;
    text += String.fromCharCode(bytes[start + index]);
  }
  return (recentText[slot] = text);
}

/** Undefined, with the budget untouched, unless the frame is small, sound, and has no float, and no text but short ASCII. */
export function decodePlain(bytes: Uint8Array, budget: Budget): Frame | undefined {
  const end = bytes.length;
  if (end > MAX_BYTES) return undefined;
  let frame: Frame | undefined;
  let entries = 0;
  /** The message that is being filled, and how much of it is. */
  let message: Token[] | undefined;
  let filled = 0;
  let items = 0;
  let position = 0;

  do {
    const head = bytes[position++];
    const major = head >> 5;
    let argument = head & 31;
    if (argument > 23) {
      if (argument > 26 || major > 4 || major === 3) return undefined;
      const stop = position + (1 << (argument - 24));
      for (argument = 0; position < stop;) argument = (argument << 8) | bytes[position++];
    }
    // Each element or character takes at least a byte. A negative argument has overflowed.
    if (argument < 0 || position + (major > 1 && major < 5 ? argument : 0) > end) return undefined;

    if (major === 4) {
      if (message) return undefined;
      if (!frame) frame = new Array<Token>(argument);
      else {
        frame[entries++] = message = new Array<Token>(argument);
        items += argument;
        filled = 0;
      }
    } else {
      let token: Token;
      if (major < 2) token = major ? ~argument : argument;
      else if (major === 2) {
        token = bytes.subarray(position, (position += argument));
        items += BYTES_COST;
      } else if (major === 3) {
        if ((token = readText(bytes, position, argument)) === undefined) return undefined;
        position += argument;
      } else if (head >= 0xf4) token = SIMPLE_VALUES[head - 0xf4];
      else return undefined;
      if (!frame) return undefined;
      if (message) message[filled++] = token;
      else frame[entries++] = token;
    }
    if (filled === message?.length) message = undefined;
  } while (message || entries < frame.length);

  if (position !== end || entries > MAX_FRAME_ENTRIES || items > budget.items) return undefined;
  budget.items -= items;
  return frame;
}
