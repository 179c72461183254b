// Turns the body of a JSON request into arguments. It is measured before it is parsed, because a few megabytes of
// brackets would take far more memory as values.
import { RMIProtocolError, messageOf, quote, type RMIError } from "../../../base/errors.js";
import type { Account } from "../../../base/ledger.js";
import { boundError, limitError, type Limits } from "../../../base/limits.js";
import { MAX_ARGUMENTS } from "../../../calls/incoming.js";
import { printable } from "../../../features/observability/trace.js";

/** The memory that one value takes at most, once it is parsed. */
const VALUE_BYTES = 70;
/** Every integer with fewer digits is exact as a JavaScript number. */
const INEXACT_DIGITS = 16;
const NUMBER = /[-+.\deE]*/y;

export function isJsonType(contentType: string | undefined): boolean {
  return /^\s*application\/json\s*(;|$)/i.test(contentType ?? "");
}

/** Returns nothing if the runtime does not know the charset. A byte-order mark is skipped by the decoder. */
export function decoderFor(contentType: string): TextDecoder | undefined {
  try {
    return new TextDecoder(/;\s*charset\s*=\s*"?([^";\s]+)/i.exec(contentType)?.[1] ?? "utf-8", { fatal: true });
  } catch {
    return undefined;
  }
}

function decode(bytes: Uint8Array, decoder: TextDecoder): string {
  try {
    return decoder.decode(bytes);
  } catch {
    throw new RMIProtocolError(
      `The body is not valid ${decoder.encoding}. Send UTF-8, or name its charset in the Content-Type`,
    );
  }
}

/** Rounding an id in silence would make a call act on another record. */
function checkExact(number: string): void {
  if (number.length < INEXACT_DIGITS || !/^\d+$/.test(number) || String(Number(number)) === number) return;
  throw new RMIProtocolError(
    `The integer ${quote(number)} is too large to be exact in JavaScript. Send it as a string`,
  );
}

/** Returns about how many values the text holds. Throws if they are too many, or too deeply nested. */
function measure(text: string, { maxDepth, maxItems }: Limits): number {
  let values = 0;
  // The array of arguments is no level of any argument.
  let depth = -1;
  for (let index = 0; index < text.length; index++) {
    const character = text[index];
    if (character === '"') {
      for (index++; index < text.length && text[index] !== '"'; index++) if (text[index] === "\\") index++;
    } else if (character >= "0" && character <= "9") {
      NUMBER.lastIndex = index;
      const [number] = NUMBER.exec(text)!;
      checkExact(number);
      index += number.length - 1;
    } else if (character === "]" || character === "}") depth--;
    else if (character === "[" || character === "{" || character === ",") {
      if (character !== "," && ++depth > maxDepth) throw limitError("maxDepth", depth, maxDepth);
      if (++values > maxItems) throw limitError("maxItems", values, maxItems);
    }
  }
  return values;
}

function parse(text: string): unknown {
  try {
    return JSON.parse(text);
  } catch (cause) {
    throw new RMIProtocolError(`The body is not valid JSON: ${printable(messageOf(cause))}`);
  }
}

/** Throws an RMIProtocolError or an RMILimitError for a bad body. Returns the error if the server lacks the memory. */
export function readArguments(
  bytes: Uint8Array,
  decoder: TextDecoder,
  limits: Limits,
  account: Account,
): unknown[] | RMIError {
  const text = decode(bytes, decoder);
  if (text.trim() === "") return [];
  const shortage = account.refusal(2 * text.length + VALUE_BYTES * measure(text, limits));
  if (shortage) return shortage;
  const value = parse(text);
  if (Array.isArray(value)) {
    if (value.length > MAX_ARGUMENTS) throw boundError("The number of arguments", value.length, MAX_ARGUMENTS);
    return value as unknown[];
  }
  const sent = text.trim();
  const example = sent.length <= 60 ? printable(sent) : '{"id": 7}';
  throw new RMIProtocolError(
    `The body must be a JSON array of the method's arguments. For one argument, send [${example}] in place of ` +
      `${example}. For none, send []`,
  );
}
