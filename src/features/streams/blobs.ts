// A real Blob needs all its bytes, so the message that holds one waits for them.
import { RMIError, RMITransferError, expectOfPeer, messageOf } from "../../base/errors.js";
import { isBytes } from "../../base/kinds.js";
import type { Wait } from "../../base/latch.js";
import { INBOX, type Account } from "../../base/ledger.js";
import { limitError } from "../../base/limits.js";
import { platformClass } from "../../base/platform.js";
import { Queue } from "../../base/queue.js";
import type { SessionContext } from "../../calls/feature.js";
import type { Inbound } from "../../calls/served-call.js";
import type { BlobSupport, Source } from "./channel.js";
import type { Consumer } from "./consumer.js";
import { fromIterable, fromStream } from "./sources.js";

function checkBlobBytes(size: number, maxBlobBytes: number): void {
  if (size <= maxBlobBytes) return;
  const error = limitError("maxBlobBytes", size, maxBlobBytes);
  error.message += ". Send blob.stream(), which has no limit";
  throw error;
}

/** Until it is fetched, no more than its channel's first window arrives. */
class ArrivingBlob {
  #result: Blob | RMIError | undefined;

  constructor(
    readonly consumer: Consumer,
    readonly size: number,
  ) {}

  async fetch(): Promise<void> {
    try {
      this.#result = await collect(this.consumer, this.size);
    } catch (cause) {
      this.consumer.stop(true);
      this.#result = new RMITransferError(`a Blob did not arrive: ${messageOf(cause)}`, { cause });
    }
  }

  get(): Blob {
    if (this.#result instanceof RMIError) throw this.#result;
    return this.#result!;
  }
}

/** The blobs of one message. They are fetched when that message waits for nothing else. */
class ArrivingBlobs implements Wait {
  ready = false;
  readonly #blobs: ArrivingBlob[] = [];
  #size = 0;
  /** The bytes that are charged as arriving. The message pays for them from when it is read. */
  #arriving = 0;
  #refusal: RMIError | undefined;
  readonly #message: Inbound;
  readonly #quota: BlobQuota;
  readonly #account: Account;

  constructor(message: Inbound, quota: BlobQuota, account: Account) {
    this.#account = account;
    this.#message = message;
    this.#quota = quota;
    message.waitFor(this, true);
  }

  /** Returns its placeholder in the reference table. */
  add(consumer: Consumer, size: number): unknown {
    const blob = new ArrivingBlob(consumer, size);
    this.#blobs.push(blob);
    checkBlobBytes((this.#size += size), this.#quota.limit);
    return this.#message.placeholder(() => {
      if (this.#refusal) throw this.#refusal;
      this.#arrived();
      this.#message.charge.add(size);
      return blob.get();
    });
  }

  whenReady(run: () => void): void {
    void this.#fetch().then(run);
  }

  async #fetch(): Promise<void> {
    await this.#quota.take(this.#size);
    this.#refusal = this.#account.refusal(this.#size);
    if (!this.#refusal) {
      this.#account.charge(INBOX, (this.#arriving = this.#size));
      this.#message.onDone(() => this.#arrived());
      await Promise.all(this.#blobs.map((blob) => blob.fetch()));
    }
    this.ready = true;
    this.#quota.release(this.#size);
  }

  #arrived(): void {
    this.#account.charge(INBOX, -this.#arriving);
    this.#arriving = 0;
  }
}

async function collect(consumer: Consumer, size: number): Promise<Blob> {
  const { type, name, lastModified } = Object((await consumer.next()).value) as Record<string, unknown>;
  // The first item stays, as the blob's name and type. The bytes are paid for already.
  consumer.origin = undefined;
  // The constructors would turn anything into text, and nested arrays that share their parts into a great deal of it.
  const isFile = typeof name === "string" && typeof lastModified === "number";
  expectOfPeer(typeof type === "string", "Blob");
  const bytes = new Uint8Array(size);
  let filled = 0;
  for (let item = await consumer.next(); !item.done; item = await consumer.next()) {
    expectOfPeer(isBytes(item.value) && item.value.length <= size - filled, "Blob");
    bytes.set(item.value, filled);
    filled += item.value.length;
  }
  expectOfPeer(filled === size, "Blob");
  if (isFile) return new (platformClass<typeof File>("File"))([bytes], name, { type, lastModified });
  return new (platformClass<typeof Blob>("Blob"))([bytes], { type });
}

/** Shares out maxBlobBytes in order. A message takes the bytes of all its blobs at once, so two cannot deadlock. */
class BlobQuota {
  readonly #waiting = new Queue<[size: number, enter: () => void]>();
  #taken = 0;

  constructor(readonly limit: number) {}

  /** Resolves when that many bytes are free. They stay taken until `release`. */
  take(size: number): Promise<void> {
    return new Promise((resolve) => {
      this.#waiting.push([size, resolve]);
      this.release(0);
    });
  }

  release(size: number): void {
    this.#taken -= size;
    for (let next; (next = this.#waiting.at(0)) && this.#taken + next[0] <= this.limit; this.#waiting.shift()) {
      this.#taken += next[0];
      next[1]();
    }
  }
}

/** For jsdom's blobs, which have no `stream`. */
async function* readWhole(blob: Blob): AsyncIterable<Uint8Array> {
  const reader = new FileReader();
  await new Promise((resolve) => {
    reader.onloadend = resolve;
    reader.readAsArrayBuffer(blob);
  });
  if (reader.error) throw reader.error;
  yield new Uint8Array(reader.result as ArrayBuffer);
}

/** A blob's first item says what it is. */
function fromBlob(blob: Blob): Source {
  const source = blob.stream ? fromStream(blob.stream()) : fromIterable(readWhole(blob));
  const { type, name, lastModified } = blob as Partial<File>;
  let first: IteratorResult<unknown> | undefined = { value: { type, name, lastModified } };
  return {
    ...source,
    async next() {
      const result = first ?? source.next();
      first = undefined;
      return result;
    },
  };
}

export class Blobs implements BlobSupport {
  readonly read = fromBlob;
  readonly #session: SessionContext;
  readonly #quota: BlobQuota;

  constructor(session: SessionContext) {
    this.#session = session;
    this.#quota = new BlobQuota(session.limits.maxBlobBytes);
  }

  check(bytes: number): void {
    checkBlobBytes(bytes, this.#session.sendLimits.maxBlobBytes);
  }

  accept(message: Inbound): ArrivingBlobs {
    return new ArrivingBlobs(message, this.#quota, this.#session.account);
  }
}
