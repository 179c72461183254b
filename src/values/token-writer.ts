import { encode, toUtf16 } from "#codec";
import { limitError, type Limits } from "../base/limits.js";
import { isWellFormed } from "../base/text.js";
import { BULK_BYTES, BYTES_COST, SLICE, SPECIAL, SPECIAL_COST, TEXT, code, type Token } from "./tokens.js";

/** A slice keeps its whole piece alive, so pieces stay small and long strings stay out of them. */
const PIECE_LENGTH = 2048;
const MAX_JOINED_LENGTH = 128;
const MAX_TOKEN_BYTES = 9;
/** Limits the memory that a wrong estimate wastes. */
const MAX_PRESIZED = 16_000;

/**
 * UTF-8 cannot carry a lone surrogate, and decoders drop a leading byte-order mark. For long text that is mostly not
 * ASCII, which a sample tells, it is no smaller than UTF-16 and ten times slower.
 */
function suitsUtf8(text: string): boolean {
  let wide = 0;
  const step = text.length >> 4;
  if (step >= 16) for (let sample = 0; sample < 16; sample++) if (text.charCodeAt(sample * step) > 127) wide++;
  return wide < 10 && text.charCodeAt(0) !== 0xfeff && isWellFormed(text);
}

/** Collects the tokens of one message, and keeps it within the size and item limits. */
export class TokenWriter {
  /** After `finish`, an upper bound for the encoded size. */
  size = 0;
  /** After `finish`: what the message counts against maxItems. Until then, the part beyond one for each token. */
  items = 0;
  /** Whether some byte string is large enough to be sent outside the CBOR. */
  bulky = false;
  readonly tokens: Token[];
  protected readonly sendLimits: Limits;
  protected written: number;
  #characters = 0;
  #bytes = 0;
  // Short strings are joined into pieces, because each separate string costs a call into the UTF-8 codec.
  #piece = "";
  #pieceSlot = 0;

  constructor(header: Token[], sendLimits: Limits) {
    this.tokens = header;
    this.written = header.length;
    this.sendLimits = sendLimits;
    for (const token of header) if (typeof token === "string") this.#characters += token.length;
  }

  /** Adds a token that is not a value, after the values. */
  append(token: number | string): void {
    if (typeof token === "string") this.#characters += token.length;
    this.put(token);
  }

  /** A lower bound for the size of the message so far. */
  get leastSize(): number {
    return this.written + this.#characters + this.#piece.length + this.#bytes;
  }

  finish(): this {
    if (this.#pieceSlot) this.#endPiece();
    this.reserve(0);
    this.items += this.written;
    this.size = MAX_TOKEN_BYTES * this.written + 3 * this.#characters + this.#bytes;
    const { maxMessageBytes } = this.sendLimits;
    if (this.size > maxMessageBytes) {
      this.size = encode(this.tokens).length;
      if (this.size > maxMessageBytes) throw limitError("maxMessageBytes", this.size, maxMessageBytes);
    }
    return this;
  }

  protected put(token: Token): void {
    this.tokens[this.written++] = token;
  }

  /** Grows `tokens` to about that many in one step, instead of in a dozen copies. `trim` must follow. */
  protected presize(tokens: number): void {
    const size = Math.min(Math.ceil(tokens), MAX_PRESIZED);
    if (size > 2 * this.tokens.length) this.tokens.length = size;
  }

  protected trim(): void {
    if (this.tokens.length > this.written) this.tokens.length = this.written;
  }

  /** Fails early if that many more tokens cannot fit. */
  protected reserve(tokens: number): void {
    const items = this.items + this.written + tokens;
    if (items > this.sendLimits.maxItems) throw limitError("maxItems", items, this.sendLimits.maxItems);
  }

  protected special(kind: number): void {
    this.items += SPECIAL_COST[kind];
    this.put(code(SPECIAL, kind));
  }

  protected string(text: string, alone?: boolean): void {
    if (alone || text.length > MAX_JOINED_LENGTH || !this.#pieceSlot) this.#place(text, alone);
    else this.#join(text);
  }

  /** Writes the text as a token of its own, or starts a piece for it. */
  #place(text: string, alone: boolean | undefined): void {
    const { length } = text;
    if (alone || length > MAX_JOINED_LENGTH) {
      this.#reserveBytes(length);
      if (suitsUtf8(text)) {
        this.#characters += length;
        this.put(text);
        return;
      }
    }
    if (length > PIECE_LENGTH && this.#pieceSlot) this.#endPiece();
    if (!this.#pieceSlot) {
      this.special(TEXT);
      this.#pieceSlot = this.written;
      this.put("");
    }
    this.#join(text);
  }

  #join(text: string): void {
    this.put(code(SLICE, text.length));
    if ((this.#piece += text).length >= PIECE_LENGTH) this.#endPiece();
  }

  /** Without `copy`, the bytes must never change. */
  protected bytes(bytes: Uint8Array, copy?: (bytes: Uint8Array) => Uint8Array): void {
    this.#countBytes(bytes);
    this.bulky ||= bytes.length >= BULK_BYTES;
    this.put(copy ? copy(bytes) : bytes);
  }

  #endPiece(): void {
    let piece: string | Uint8Array = this.#piece;
    this.#reserveBytes(piece.length);
    if (suitsUtf8(piece)) this.#characters += piece.length;
    else this.#countBytes((piece = toUtf16(piece)));
    this.tokens[this.#pieceSlot] = piece;
    this.#piece = "";
    this.#pieceSlot = 0;
  }

  #countBytes(bytes: Uint8Array): void {
    this.#reserveBytes(bytes.length);
    this.#bytes += bytes.length;
    this.items += BYTES_COST;
  }

  #reserveBytes(count: number): void {
    const atLeast = this.#characters + this.#bytes + count;
    if (atLeast > this.sendLimits.maxMessageBytes)
      throw limitError("maxMessageBytes", atLeast, this.sendLimits.maxMessageBytes);
  }
}
