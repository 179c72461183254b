import { RMIResourceUnavailableError, expectOfPeer } from "../base/errors.js";
import { IdTable } from "../base/id-table.js";
import { TABLES, type Account } from "../base/ledger.js";
import { limitError, type Limits } from "../base/limits.js";
import { after, every, type Timer } from "../base/timers.js";
import { RELEASE } from "../link/protocol.js";
import { plainMessage } from "../link/sender.js";
import type { SessionLink } from "../link/session-link.js";
import type { AnyClass, ClassResolver } from "../values/classes.js";
import { isCount, weigh, type Token } from "../values/tokens.js";
import { Collector, canCollect, promptUrgently, type CollectorHost } from "./collector.js";
import { readDescription } from "./description.js";
import { checkClassBounds } from "./exports.js";
import { createProxy, prototypeFor, release } from "./proxy.js";
import { Handle, type RemoteClass, type Scope } from "./references.js";

export interface ImportHost extends CollectorHost {
  readonly link: SessionLink;
  /** The lower of both ends' limits, at which the peer stops sending references. */
  readonly sendLimits: Limits;
  readonly resolver: ClassResolver;
  readonly account: Account;
}

/** The memory of a proxy with its handle and its finalizer, and of one method on the prototype of a class. */
const IMPORT_BYTES = 640;
const METHOD_BYTES = 300;
/** Few enough to fit the lowest limits that a peer may have. */
const RELEASE_TOKENS = 100;
/** The milliseconds for which a proxy stays young; see `#expectedReleases`. */
const YOUTH = 100;

// A loop can drop proxies faster than they are collected. So once the table is that full, messages wait...
const STALL_SHARE = 3 / 4;
/** ...until it is down to this share, which it must also be before they wait again... */
const RESUME_SHARE = 5 / 8;
/** ...or for these milliseconds, if the program really holds them. */
const LONGEST_STALL = 1000;
const STALL_POLL = 50;
/** A lower limit is filled by the calls in flight alone. */
const LEAST_STALLED_LIMIT = 1000;

/** What the operands of a DESCRIBE can take, once a prototype is built from them. */
export function weighClass(tokens: readonly Token[]): number {
  return weigh(tokens) + METHOD_BYTES * tokens.length;
}

/** The peer's objects that this side holds. */
export class ImportTable {
  /** Whether messages must wait for a collection. It resumes their delivery itself. */
  stalled = false;
  #mayStall = false;
  readonly #host: ImportHost;
  #byId: IdTable<Handle & { id: number }> | undefined;
  #highestId = 0;
  #classes: RemoteClass[] | undefined;
  #classText = 0;
  #releases: number[] | undefined;
  #collector: Collector<Handle> | undefined;
  /**
   * A program that has released proxies by hand will probably release the next ones too. So for each such release, one
   * new proxy is "young" for a while: it is held strongly, and the collector does not watch it.
   */
  #expectedReleases = 0;
  /** While there may be young proxies: the lowest id among them, and the timer that hands them to the collector. */
  #firstYoung = 0;
  #youth: Timer | undefined;

  constructor(host: ImportHost) {
    this.#host = host;
  }

  get size(): number {
    return this.#byId?.size ?? 0;
  }

  handles(): Iterable<Handle> {
    return this.#byId?.values() ?? [];
  }

  learnClass(message: Token[]): void {
    const classes = (this.#classes ??= []);
    checkClassBounds(classes.length + 1, (this.#classText += weigh(message)));
    classes.push(readDescription(message.slice(1)));
    this.#host.account.charge(TABLES, weighClass(message));
  }

  /** Counts a reference that has been received, and returns its proxy. If this throws a failure, it has been released. */
  arrive(id: Token, classNumber: Token, scope: Scope): object {
    // Ids that a peer could choose freely could be chosen to collide in the table.
    expectOfPeer(isCount(id) && id > 0 && id <= this.#highestId + 1 && isCount(classNumber), "reference");
    const remoteClass = this.#classes?.[classNumber - 1];
    expectOfPeer(remoteClass || classNumber === 0, "reference");
    const isNew = id > this.#highestId;
    if (isNew) this.#highestId = id;

    let handle: Handle | undefined = this.#byId?.get(id);
    let proxy = handle?.proxy;
    if (!handle || !proxy) {
      // A proxy that has died keeps its own handle until its finalizer runs, and that gives back only its own count.
      const { maxReferences } = this.#host.sendLimits;
      if (scope.closed || (!handle && this.size >= maxReferences)) {
        this.#queueRelease(id, 1);
        throw scope.closed
          ? new RMIResourceUnavailableError("its scope is closed")
          : limitError("maxReferences", this.size + 1, maxReferences);
      }
      handle = new Handle(scope, id, remoteClass);
      proxy = createProxy(handle, this.prototypeFor(remoteClass));
      this.#track(handle);
      if (isNew && this.#expectedReleases > 0) this.#keepYoung(id);
      else this.#watch(handle);
    }
    handle.referenceCount++;
    handle.holds++;
    return proxy;
  }

  prototypeFor(remoteClass: RemoteClass | undefined, stub?: AnyClass): object | undefined {
    return remoteClass && prototypeFor(remoteClass, this.#host.resolver, stub);
  }

  /** Takes in the handle of an earlier session, in the place of the one that has its id. */
  adopt(handle: Handle): void {
    this.#track(handle);
    this.#watch(handle);
  }

  /** The owner has taken the object back. */
  revoked(id: Token): void {
    const handle = this.#byId?.get(id);
    if (handle) this.drop(handle, "it was revoked");
  }

  release(handle: Handle): void {
    if (handle.holds === 0 || --handle.holds > 0) return;
    this.#expectedReleases++;
    this.drop(handle, "it was released");
  }

  drop(handle: Handle, reason: string): void {
    handle.dead ??= reason;
    this.giveBack(handle);
    if (handle.rebinders) for (const rebinder of handle.rebinders) rebinder.dropped(handle);
  }

  /** Releases the object at its owner, and leaves the proxy as it is. */
  giveBack(handle: Handle): void {
    const { twin } = handle;
    handle.twin = undefined;
    if (twin) release(twin);
    if (handle.referenceCount === 0) return;
    const id = handle.id as number;
    if (this.#byId?.get(id) === handle) {
      this.#byId.delete(id);
      this.#host.account.charge(TABLES, -IMPORT_BYTES);
      if (this.size === 0) this.#collector?.stop();
    }
    handle.scope.imported?.delete(handle);
    handle.scope.host.owner.observer?.notify("import released", handle);
    this.#queueRelease(id, handle.referenceCount);
    handle.referenceCount = 0;
  }

  /** For a finalizer other than the table's own. */
  collected(handle: Handle): void {
    if (this.size > 0 && this.#collector) this.#collector.found(handle);
    else finalize(handle);
  }

  /** Looks for dropped proxies sooner than it would. */
  hurry(): void {
    this.#collector?.hurry();
  }

  /** Releases gather until the end of the tick, or until a call that may count on them. */
  flushReleases(): void {
    const releases = this.#releases;
    if (!releases) return;
    this.#releases = undefined;
    for (let start = 0; start < releases.length; start += RELEASE_TOKENS) {
      this.#host.link.send(plainMessage([RELEASE, ...releases.slice(start, start + RELEASE_TOKENS)]));
    }
  }

  clear(): void {
    this.#endYouth();
    for (const handle of this.handles()) handle.referenceCount = 0;
    this.#collector?.close();
    this.#host.account.charge(TABLES, -IMPORT_BYTES * this.size);
    this.#byId = this.#releases = this.#collector = undefined;
  }

  #track(handle: Handle): void {
    const table = (this.#byId ??= new IdTable());
    if (!table.delete(handle.id as number)) this.#host.account.charge(TABLES, IMPORT_BYTES);
    table.add(handle as Handle & { id: number });
    if (handle.scope.key) (handle.scope.imported ??= new Set()).add(handle);
  }

  /** Watching a proxy costs more than the call that brought it, and is wasted on one that is soon released. */
  #keepYoung(id: number): void {
    this.#expectedReleases--;
    if (!this.#youth) {
      this.#firstYoung = id;
      this.#youth = every(YOUTH, () => this.#endYouth());
    }
    // In a hidden tab, the timer may take a minute.
    if (id - this.#firstYoung >= this.#host.sendLimits.maxReferences / 8) this.#endYouth();
  }

  #endYouth(): void {
    if (!this.#youth) return;
    clearInterval(this.#youth);
    this.#youth = undefined;
    for (let id = this.#firstYoung; id <= this.#highestId; id++) {
      const handle = this.#byId!.get(id);
      if (handle?.strong) this.#watch(handle);
    }
  }

  #watch(handle: Handle): void {
    if (!canCollect) return;
    const proxy = handle.proxy!;
    handle.weak = new WeakRef(proxy);
    handle.strong = undefined;
    this.#collector ??= new Collector(this.#host, this.#host.sendLimits.maxReferences, finalize, () => this.size, 1);
    this.#collector.watch(proxy, handle, this.size);
    const limit = this.#host.sendLimits.maxReferences;
    if (this.size < RESUME_SHARE * limit)
      this.#mayStall = limit >= LEAST_STALLED_LIMIT && this.#host.promptsCollections;
    else if (this.#mayStall && this.size > STALL_SHARE * limit) this.#stall(limit);
  }

  #stall(limit: number): void {
    const deadline = performance.now() + LONGEST_STALL;
    this.#mayStall = false;
    this.stalled = true;
    // Unlike the collector's own timer, this keeps the process alive: the program is waiting for those messages.
    const poll = (): unknown => {
      this.#collector?.bury();
      this.#mayStall = this.size < RESUME_SHARE * limit;
      this.stalled = !this.#mayStall && performance.now() < deadline;
      if (!this.stalled) return this.#host.link.resumeDelivery();
      promptUrgently(this.size, limit, this.#host.hasUntrustedPeer);
      return after(STALL_POLL, poll);
    };
    after(STALL_POLL, poll);
  }

  #queueRelease(id: number, count: number): void {
    (this.#releases ??= []).push(id, count);
    this.#host.link.scheduleFlush();
  }
}

/** The handle may have moved to a later session's table. */
function finalize(handle: Handle): void {
  handle.scope.host.imports.drop(handle, "it was collected");
}
