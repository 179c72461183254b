// A client written from docs/internals/protocol.md, on another CBOR library. It shares no code with the product.
import { once } from "node:events";
import { decode, encode } from "cborg";
import WebSocket from "ws";
import { afterTest } from "./clean-up.js";
import { until } from "./waiting.js";

export const control = { HELLO: 0, WELCOME: 1, GOODBYE: 2, PING: 3, ACK: 4, PARCEL: 5 };
export const type = {
  CALL: 0,
  RETURN: 1,
  THROW: 2,
  FAIL: 3,
  CANCEL: 4,
  FORGET: 5,
  RELEASE: 6,
  DESCRIBE: 7,
  SCOPE: 8,
  ITEM: 9,
  PART: 10,
  END: 11,
  CREDIT: 12,
  STOP: 13,
  READY: 14,
  CLOSING: 15,
  DRAINED: 16,
};

export const code = (kind: number, operand: number) => -1 - (operand * 4 + kind);
export const special = (operand: number) => code(3, operand);

/** The tokens of JSON-like data, in their simplest form. */
export function lower(value: unknown): unknown[] {
  if (typeof value === "number" && value < 0) return [special(0), -value];
  if (Array.isArray(value)) return [code(1, value.length), ...value.flatMap(lower)];
  if (typeof value !== "object" || value === null || value instanceof Uint8Array) return [value];
  const entries = Object.entries(value);
  return [special(6), entries.length, ...entries.flatMap(([key, field]) => [key, ...lower(field)])];
}

/** The value at `start`: JSON-like data, errors as plain objects, and references as `{ reference: index }`. */
export function raise(tokens: any[], start: number): any {
  let position = start;
  let text = "";
  const shapes: string[][] = [];
  const many = (count: number) => Array.from({ length: count }, () => next());
  const record = (keys: string[]) => Object.fromEntries(keys.map((key) => [key, next()]));
  const entries = () => Object.fromEntries(Array.from({ length: tokens[position++] }, () => many(2)));
  function next(): any {
    const token = tokens[position++];
    if (typeof token !== "number" || token >= 0) return token;
    const [kind, operand] = [(-1 - token) % 4, Math.floor((-1 - token) / 4)];
    if (kind === 0) {
      const slice = text.slice(0, operand);
      text = text.slice(operand);
      return slice;
    }
    if (kind === 1) return many(operand);
    if (kind === 2) return record(shapes[operand]);
    if (operand === 0) return -tokens[position++];
    if (operand === 1) {
      text = tokens[position++];
      return next();
    }
    if (operand === 2) return record(shapes[shapes.push(many(tokens[position++])) - 1]);
    if (operand === 3) return { reference: tokens[position++] };
    if (operand === 6) return entries();
    if (operand >= 64) return (operand - 64) / 100;
    if (operand !== 15) throw new Error(`Special ${operand} is not read here`);
    const [base, , name, message] = many(4);
    return { base, name, message, ...entries(), ...entries() };
  }
  return next();
}

export class RawPeer {
  /** Every control message and every session message so far. */
  readonly controls: any[][] = [];
  readonly messages: any[][] = [];
  readonly closed: Promise<unknown>;
  /** The value of the WELCOME. */
  welcome: any;
  sequence = 0;
  received = 0;
  lastCallId = 0;
  #parcelBytes = 0;

  constructor(readonly socket: WebSocket) {
    this.closed = new Promise((resolve) => socket.on("close", resolve));
    socket.on("error", () => {});
    socket.on("message", (bytes: Buffer) => this.#receive(bytes));
    afterTest(() => socket.terminate());
  }

  /** A socket that has said nothing yet. */
  static async open(url: string, options?: WebSocket.ClientOptions) {
    const peer = new RawPeer(new WebSocket(url, options));
    await once(peer.socket, "open");
    return peer;
  }

  /** A socket with a session. */
  static async connect(url: string, greeting: object = {}) {
    const peer = await RawPeer.open(url);
    peer.hello(greeting);
    peer.welcome = raise(await peer.control(control.WELCOME), 2);
    return peer;
  }

  hello(greeting: object = {}, oldest = 1, newest = 1) {
    this.socket.send(encode([0, 0, [control.HELLO, "farcall", oldest, newest, ...lower(greeting)]]));
  }

  /** Sends session messages in one frame. */
  send(...messages: unknown[][]) {
    this.socket.send(encode([++this.sequence, this.received, ...messages]));
  }

  /** A CALL message with the next id. The target `""` is the root. */
  callMessage(target: unknown, method: unknown, ...args: unknown[]) {
    return [type.CALL, ++this.lastCallId, target, method, 0, args.length, ...args.flatMap(lower), 0];
  }

  call(target: unknown, method: unknown, ...args: unknown[]) {
    this.send(this.callMessage(target, method, ...args));
    return this.reply(this.lastCallId);
  }

  async reply(id: number) {
    const find = () => this.messages.find(([kind, of]) => kind >= type.RETURN && kind <= type.FAIL && of === id);
    await until(find);
    const tokens = find()!;
    return { type: tokens[0], value: raise(tokens, 2), table: tokens.slice(-1 - tokens.at(-1), -1) };
  }

  async control(kind: number) {
    const find = () => this.controls.find(([found]) => found === kind);
    await until(find);
    return find()!;
  }

  /** Why the server ended the session. */
  async goodbye() {
    const [, retry, name, message] = await this.control(control.GOODBYE);
    return { retry, name, message };
  }

  /** Parcels are skipped, not read. */
  #receive(bytes: Buffer) {
    if (this.#parcelBytes > 0) return void (this.#parcelBytes -= bytes.length);
    const [sequence, , ...messages] = decode(bytes);
    if (sequence > 0) this.received = sequence;
    (sequence > 0 ? this.messages : this.controls).push(...messages);
    if (sequence > 0 || messages[0][0] !== control.PARCEL) return;
    this.#parcelBytes = messages[0].reduce((sum, size, index) => sum + (index % 2) * size, 0);
  }
}
