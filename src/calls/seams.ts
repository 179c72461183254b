// All that a feature and the core know of each other. A feature is handed a SessionPort, and gives back a Room: its
// state in that session, with those of the seams below that it needs. routes.ts says what goes to which room.
import type { RMIError } from "../base/errors.js";
import type { LiveKind } from "../base/kinds.js";
import type { Wait } from "../base/latch.js";
import type { Account, Charge, Purpose } from "../base/ledger.js";
import type { Limits } from "../base/limits.js";
import type { Link } from "../link/link.js";
import type { CollectorHost } from "../objects/collector.js";
import type { AnyFunction, Description, Guard } from "../objects/contracts.js";
import type { ExportTable } from "../objects/exports.js";
import type { ImportTable } from "../objects/imports.js";
import type { CallOptions, Export, MethodKey, Scope } from "../objects/references.js";
import type { AnyClass, ClassResolver, FetchCodec } from "../values/classes.js";
import type { Budget, Token } from "../values/tokens.js";
import type { ValueWriter } from "../values/writer.js";

// What the core offers.

/** A session, as a feature sees it. */
export interface SessionPort extends CollectorHost {
  /** This side's own limits, and those that it sends within. */
  readonly limits: Limits;
  readonly sendLimits: Limits;
  readonly account: Account;
  readonly link: Pick<Link, "send" | "sendLater" | "scheduleFlush" | "congested" | "buffered" | "unsent">;
  readonly defaultScope: Scope;
  /** Why the session ended, once it has. */
  readonly failure: RMIError | undefined;
  /** Starts a message with values. */
  writer(header: Token[]): ValueWriter;
  /** Sends it with its references. If this throws, the message has left no trace. */
  post(writer: ValueWriter, scope: Scope): void;
  /** Counts the references of a message with values. Without a scope, they go straight back. */
  accept(tokens: Token[], budget: Budget, scope?: Scope): Inbound;
  /** Lets go of what is in a value that will never be sent. */
  dropUnsent(value: unknown): void;
  /** On a server, where connections take turns. */
  readonly turn: Turn | undefined;
  /** What the peer may see of an error. `thrownBy` names the program's code that has run and thrown it, if any. */
  publicError(error: unknown, thrownBy?: string): unknown;
  /** For an error that has no caller to go to. */
  report(error: unknown): void;
}

/** A connection's share of a server's time. Costly work for the peer is done in its turn. */
export interface Turn {
  /** Whether it has the turn now, with time left. */
  readonly isOpen: boolean;
  /** Runs that now if it may, and else when its turn comes, in order. */
  take(run: () => void): void;
  /** Runs a stream's work, which cannot wait, and counts its time. */
  spend(run: () => void): void;
}

/** What the peer may call, for the features that resolve targets. */
export interface ObjectPort {
  readonly resolver: ClassResolver;
  readonly fetchCodec: FetchCodec | undefined;
  readonly root: object | undefined;
  readonly rootDescription: Description | undefined;
  readonly rootRevoked: boolean;
  readonly exports: Pick<ExportTable, "hold" | "unuse" | "removeAllIn">;
  readonly imports: Pick<ImportTable, "drop" | "flushReleases">;
  /** The context variable of that name. */
  variable(name: unknown): unknown;
  readonly constructible: Constructible | undefined;
  /** Moves the proxy of the peer's root from a scope of the session before. */
  adoptRoot(earlier: Scope, scope: Scope): void;
  /** Tells every room. */
  scopeClosed(scope: Scope): void;
}

export type Constructible = readonly AnyClass[] | Readonly<Record<string, AnyClass>>;

/** A message with values that has arrived. Its references are counted, whether its values are read now, later or never. */
export interface Inbound extends Wait {
  readonly tokens: Token[];
  readonly scope: Scope;
  /** How many streams and blobs it opens. */
  readonly streams: number;
  /** Pays for the message, and for what its live values bring later. */
  readonly charge: Charge;
  /** The memory that it takes, and that is not yet charged to the ledger. */
  readonly unpaidWeight: number;
  /** Charges it to the ledger, for when it outlasts its delivery. */
  hold(purpose: Purpose): void;
  /** Makes it not `ready` until then. The `last` one is not asked before the others are ready. */
  waitFor(wait: Wait, last?: boolean): void;
  /** Stands in the reference table for a value that is there once the message is `ready`. */
  placeholder(get: () => unknown): unknown;
  /** `undo` runs if the program is never given its values. */
  onDiscard(undo: () => void): void;
  /** `run` runs once, when it has been used or discarded. */
  onDone(run: () => void): void;
  /** What it throws fails this message; a peer's fault also ends the session. */
  readOne(start: number): unknown;
  discard(): void;
}

// What a feature offers.

/** A kind of reference: entries of the reference table, on their way out and in. */
export interface ReferenceKind {
  /** For each message that has such values. */
  plan(writer: ValueWriter, scope: Scope, answered?: Answered): EntryPlan;
  accept(message: Inbound): EntryReader;
}

/** The call that a message answers. Only its controller may be kept. */
export interface Answered {
  readonly controller: AbortController;
}

/** `add` and `check` may throw, and change nothing but the message. `commit` cannot fail. */
export interface EntryPlan {
  /** Appends the entry for the value, which is the `index`th of the table. */
  add(value: object, index: number): void;
  check?(): void;
  commit?(): void;
}

/** Takes one entry's operands from `next`, all of them even if it then throws a failure, and gives its value. */
export type EntryReader = (kind: number, next: () => Token) => unknown;

/** The receiver of some types of message. */
export interface Route {
  receive(message: Token[], budget: Budget): void;
}

/** Finds what a call is addressed to, unless that is simply an export or the root. */
export interface TargetResolver {
  /** Nothing if it is gone. There is no method when a scope is only looked up. */
  resolve(target: number | string, method?: MethodKey): Target | undefined;
}

export interface Target {
  readonly scope: Scope;
  /** Whether the call's first value is a path to the callee, and no argument. */
  readonly hasPath?: boolean;
  /** May make the call wait, and pin what it will need. */
  prepare?(message: Inbound): void;
  /** Absent for a method of the root. */
  find?(method: MethodKey, args: unknown[], path: unknown): Callee;
}

/** A function that a call is allowed to run. */
export interface Callee {
  readonly target: unknown;
  readonly method: string | null;
  readonly run: AnyFunction;
  readonly guard?: Guard | undefined;
  /** How many leading arguments only served to find it. */
  skip?: number;
  /** The export to keep in use while it runs, if the call was not addressed to that. */
  entry?: Export | undefined;
  /** It only makes further calls, and the interceptors see those in its place. */
  readonly isComposite?: boolean;
}

/** Keeps the results of the calls that ask for it. */
export interface ResultKeeper {
  keep(id: number, scope: Scope): KeptResult;
}

export interface KeptResult {
  /** `reply` is the message that was sent, unless the session has ended. */
  settle(replyType: number, value: unknown, reply?: ValueWriter): void;
}

/** Ties an outgoing call to the others of its pipeline. */
export interface Pipe {
  /** The keys into an earlier result, if that is the call's target. */
  readonly path: readonly string[] | undefined;
  /** Whether the callee should keep the result. */
  readonly wantsResultKept: boolean;
  /** Asked just before the call is written. A promise takes the call's place. */
  divert(args: unknown[], options: CallOptions): Promise<unknown> | undefined;
  /** The callee keeps the result under that id, until `forgotten`. */
  kept(id: number, scope: Scope): void;
  forgotten(): void;
}

/** Is told synchronously of what happens, and changes nothing. */
export interface Observer {
  callStarted(incoming: boolean, method: string, args: unknown[], oneWay: boolean): CallSettled | undefined;
  /** A message that is neither a call nor a reply has arrived. */
  message(tokens: Token[]): void;
}

export type CallSettled = (failed: boolean, value: unknown) => void;

/** Gets back, in a new session, what the program held in a lost one. The connection is open again once all have. */
export interface Restorer {
  /** Whether some proxy waits for it. */
  readonly busy: boolean;
  /** Set while its own code runs. The calls of that are not carried into a later session, where it will run again. */
  readonly starting?: object | undefined;
  /** The session is lost, or is only finishing its calls. */
  lost(): void;
  /** Never rejects. */
  restore(session: RestorePort): Promise<unknown> | undefined;
  /** What a gateway relays has been lost, though this session goes on. Returns whether a new one would get it back. */
  wantsNewSession?(): boolean;
  closed?(): void;
}

export interface RestorePort extends Pick<SessionPort, "report"> {
  /** Whether it is lost too, or is only finishing its calls. */
  readonly over: boolean;
  readonly imports: Pick<ImportTable, "adopt" | "release">;
  readonly owner: { readonly holder: { flush(): void } | undefined };
  room(name: "scopes"): TargetResolver;
}

/** What any room may want to hear of. */
export interface Room {
  /** The peer has taken some of what was buffered. */
  roomFreed?(): void;
  scopeClosed?(scope: Scope): void;
  sessionEnded?(failure: RMIError): void;
  /** Hands what outlives a session to the same feature's room in the next. */
  handOver?(next: this): void;
}

export interface Rooms {
  liveValues: Room & ReferenceKind & Route & { readonly size: number; end(unsent: object, kind: LiveKind): unknown };
  pipelining: Room & ReferenceKind & Route & TargetResolver & ResultKeeper;
  scopes: Room & Route & TargetResolver;
}

export type RoomName = keyof Rooms;

/** A feature that has a room in each session, from its first use there. */
export interface RoomFeature<Name extends RoomName> {
  readonly name: Name;
  /** Of pipelining: whether it replays a MAP. */
  readonly maps?: true;
  open(session: SessionPort, objects: ObjectPort): Rooms[Name];
  /** Of live values. It needs no room. */
  readonly fetchCodec?: FetchCodec;
}
