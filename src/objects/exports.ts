import { expectOfPeer } from "../base/errors.js";
import { IdTable } from "../base/id-table.js";
import { TABLES, type Account } from "../base/ledger.js";
import { MAX_CLASSES, MAX_CLASS_TEXT, boundError, limitError, type Limits } from "../base/limits.js";
import { appended } from "../base/lists.js";
import { COLLECT, DESCRIBE } from "../link/protocol.js";
import { plainMessage } from "../link/sender.js";
import type { SessionLink } from "../link/session-link.js";
import { TokenWriter } from "../values/token-writer.js";
import { isCount, weigh, type Token } from "../values/tokens.js";
import type { Description } from "./contracts.js";
import { describe } from "./description.js";
import { countExport, uncountExport } from "./export-counts.js";
import { handleOf, type Export, type Scope, type ScopeHost } from "./references.js";

export interface ExportHost {
  readonly link: SessionLink;
  readonly sendLimits: Limits;
  readonly account: Account;
  readonly peer: { readonly collects?: boolean };
  readonly promptsCollections: boolean;
  /** Only with an observer are the entries' ages kept. */
  readonly owner: { readonly observer?: object | undefined };
}

/** The memory of an entry, without its object, which is the program's. */
const EXPORT_BYTES = 200;

/** An old Map keeps what passes through it from dying young (see IdTable), so a small one is replaced this often. */
const RENEWAL = 1024;

/** The least milliseconds between requests to collect, and the gateways that one may cross. */
const REQUEST_INTERVAL = 500;
const MAX_HOPS = 3;
/** A page looks at its memory once in so many exports, and is short of it past that share. */
const MEMORY_CHECK = 16;
const SHORT_SHARE = 0.5;

/** Only Chromium tells. */
function isPageShortOfMemory(): boolean {
  const { memory } = performance as { memory?: { usedJSHeapSize: number; jsHeapSizeLimit: number } };
  return !!memory && memory.usedJSHeapSize > SHORT_SHARE * memory.jsHeapSizeLimit;
}

/** One occurrence of an object in a message, and the position there of its id and class number. */
interface PlannedExport {
  readonly object: object;
  readonly description: Description | undefined;
  readonly position: number;
}

/** The objects that one message will export. Planning can fail and changes nothing; `carryOut` cannot fail. */
export interface ExportPlan {
  readonly scope: Scope;
  objects: PlannedExport[] | undefined;
  /** From the second on, because describing a plain object again for each occurrence is slow. */
  known: Map<object, PlannedExport> | undefined;
  classes: Map<string, TokenWriter> | undefined;
  classText: number;
}

/** This side's objects that the peer holds. Ids count up from 1, and are never reused. */
export class ExportTable {
  lastId = 0;
  readonly #host: ExportHost;
  #byId: IdTable<Export> | undefined;
  /** The classes described so far count up from 1; 0 stands for a function. */
  #classNumbers: Map<string, number> | undefined;
  #classText = 0;
  /** Where to look for an object: the scopes that have had exports, and the entries that only calls still use. */
  #scopes: Set<Scope> | undefined;
  #stillInUse: Set<Export> | undefined;
  /** The sessions whose proxies it has relayed. */
  #sources: WeakSet<ScopeHost> | undefined;
  #nextRequest = 0;

  constructor(host: ExportHost) {
    this.#host = host;
  }

  get size(): number {
    return this.#byId?.size ?? 0;
  }

  get(id: unknown): Export | undefined {
    return this.#byId?.get(id);
  }

  get scopes(): Iterable<Scope> {
    return this.#scopes ?? [];
  }

  /** All that has not been released, or that a call still uses. */
  entries(): Export[] {
    return [...(this.#byId?.values() ?? []), ...(this.#stillInUse ?? [])];
  }

  /** Asks the peer to find the proxies that it has dropped. With a `source`, only if some may have come from there. */
  askToCollect(hops = MAX_HOPS, source?: ScopeHost): void {
    const { link, peer, promptsCollections } = this.#host;
    if (!peer.collects || !promptsCollections) return;
    if (this.size === 0 || link.congested || (source && !this.#sources?.has(source))) return;
    const now = performance.now();
    if (now < this.#nextRequest) return;
    this.#nextRequest = now + REQUEST_INTERVAL;
    link.send(plainMessage([COLLECT, Math.min(hops, MAX_HOPS)]));
  }

  plan(plan: ExportPlan, object: object, position: number): void {
    const description = (plan.scope.exported?.get(object) ?? plan.known?.get(object))?.description ?? describe(object);
    const planned = { object, description, position };
    if (plan.objects) (plan.known ??= new Map()).set(object, planned);
    plan.objects = appended(plan.objects, planned);
    if (!description || this.#classNumbers?.has(description.key) || plan.classes?.has(description.key)) return;

    const message = new TokenWriter([DESCRIBE, ...description.tokens], this.#host.sendLimits).finish();
    const classes = (this.#classNumbers?.size ?? 0) + (plan.classes ??= new Map()).set(description.key, message).size;
    checkClassBounds(classes, this.#classText + (plan.classText += weigh(message.tokens)));
  }

  checkCapacity({ scope, objects }: ExportPlan): void {
    const { maxReferences } = this.#host.sendLimits;
    if (!objects || this.size + objects.length <= maxReferences) return;
    const added = new Set(objects.map(({ object }) => object).filter((object) => !scope.exported?.has(object)));
    const size = this.size + added.size;
    if (size > maxReferences) throw limitError("maxReferences", size, maxReferences);
  }

  /** Sends the descriptions that the plan needs, counts its objects, and writes their numbers into the message. */
  carryOut({ scope, objects, classes, classText }: ExportPlan, tokens: Token[]): void {
    this.#classText += classText;
    if (classText) this.#host.account.charge(TABLES, classText);
    classes?.forEach((message, key) => {
      (this.#classNumbers ??= new Map()).set(key, this.#classNumbers.size + 1);
      this.#host.link.send(message);
    });
    for (const { object, description, position } of objects ?? []) {
      const entry = scope.exported?.get(object) ?? this.#add(object, scope, description);
      entry.count++;
      tokens[position] = entry.id;
      tokens[position + 1] = entry.description ? this.#classNumbers!.get(entry.description.key) : 0;
    }
  }

  /** Counts an object that needs no plan: the peer knows its class, and the table is not full. Returns its id and class number. */
  offer(object: object, scope: Scope): [id: number, classNumber: number] | undefined {
    const known = scope.exported?.get(object);
    const description = known?.description ?? describe(object)!;
    const classNumber = this.#classNumbers?.get(description.key);
    if (!classNumber || this.size >= this.#host.sendLimits.maxReferences) return undefined;
    const entry = known ?? this.#add(object, scope, description);
    entry.count++;
    return [entry.id, classNumber];
  }

  release(id: unknown, count: unknown): void {
    expectOfPeer(isCount(id) && id <= this.lastId && isCount(count), "release");
    // It is gone already if its scope has closed.
    const entry = this.get(id);
    if (entry && (entry.count -= count) <= 0) this.#remove(entry);
  }

  /** Uses an object that the peer has no id for, until `unuse`. It can be revoked meanwhile. */
  hold(object: object, scope: Scope): Export {
    const description = scope.exported?.get(object)?.description ?? describe(object);
    const entry = { id: 0, object, scope, description, count: 0, users: 1, revoked: false, since: undefined };
    (this.#stillInUse ??= new Set()).add(entry);
    countExport(object, scope.host);
    return entry;
  }

  /** Ends one use of an export. */
  unuse(entry: Export): void {
    if (--entry.users > 0) return;
    this.#stillInUse?.delete(entry);
    // Only a finalizer can free a relayed proxy, because the program might hold it too.
    handleOf(entry.object)?.scope.host.imports.hurry();
    uncountExport(entry.object, entry.scope.host);
  }

  removeAllIn(scope: Scope): void {
    for (const entry of scope.exported?.values() ?? []) this.#remove(entry);
    this.#scopes?.delete(scope);
  }

  /** Takes an object back, whatever the peer's count. Returns the ids that the peer had for it. */
  revoke(object: object): number[] {
    for (const entry of this.#stillInUse ?? []) if (entry.object === object) entry.revoked = true;
    return [...(this.#scopes ?? [])].flatMap((scope) => {
      const entry = scope.exported!.get(object);
      if (!entry) return [];
      entry.revoked = true;
      this.#remove(entry);
      return entry.id;
    });
  }

  #add(object: object, scope: Scope, description: Description | undefined): Export {
    const { account, owner } = this.#host;
    const since = owner.observer && performance.now();
    const entry = { id: ++this.lastId, object, scope, description, count: 0, users: 1, revoked: false, since };
    const { exported } = scope;
    if (!exported) (this.#scopes ??= new Set()).add(scope);
    const renews = !exported || (entry.id % RENEWAL === 0 && exported.size < RENEWAL / 2);
    scope.exported = (renews ? new Map(exported) : exported).set(object, entry);
    (this.#byId ??= new IdTable()).add(entry);
    account.charge(TABLES, EXPORT_BYTES);
    account.exported?.(this);
    countExport(object, scope.host);
    const relayed = handleOf(object);
    if (relayed) (this.#sources ??= new WeakSet()).add(relayed.scope.host);
    if (entry.id % MEMORY_CHECK === 0 && isPageShortOfMemory()) this.askToCollect();
    return entry;
  }

  #remove(entry: Export): void {
    this.#byId!.delete(entry.id);
    entry.scope.exported!.delete(entry.object);
    entry.scope.host.owner.observer?.notify("export released", entry);
    this.#host.account.charge(TABLES, -EXPORT_BYTES);
    if (entry.users > 1) (this.#stillInUse ??= new Set()).add(entry);
    this.unuse(entry);
  }
}

export function checkClassBounds(classes: number, text: number): void {
  if (classes > MAX_CLASSES) throw boundError("The number of classes described", classes, MAX_CLASSES);
  if (text > MAX_CLASS_TEXT) throw boundError("The size of the classes described", text, MAX_CLASS_TEXT);
}
