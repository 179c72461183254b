// All that a feature and the core know of each other. A `Feature` says what it handles. Its `Extension` is its state in
// one session, and does the handling. The `SessionContext` is what the session offers to both, and to the call core.
import { RMITransferError, type RMIError } from "../base/errors.js";
import type { LiveKind } from "../base/kinds.js";
import type { Account } from "../base/ledger.js";
import type { PeerFlags } from "../link/handshake.js";
import type { CollectorHost } from "../objects/collector.js";
import type { Description } from "../objects/contracts.js";
import type { ExportTable } from "../objects/exports.js";
import type { ImportTable } from "../objects/imports.js";
import type { Call, CallResult, MethodKey, ProxyOwner, Scope, ScopeHost, Send } from "../objects/references.js";
import type { ReadContext } from "../values/reader.js";
import type { Budget, Token } from "../values/tokens.js";
import type { ValueWriter, WriteContext } from "../values/writer.js";
import type { SessionPolicy } from "./policy.js";
import type { Inbound, Serve, ServedCall, Target } from "./served-call.js";
import type { SessionSettings } from "./settings.js";

/** Every member but the name is optional, and what a feature leaves out costs nothing. */
export interface Feature {
  /** Unique among the features of a connection. */
  readonly name: string;
  /** Added to this side's handshake. `session.peer` then says whether the peer has stated the same flags. */
  readonly flags?: PeerFlags;
  /** Runs once for each connection, before its first session. */
  attach?(owner: CallOwner): void;

  /** The place of its stages in the chains, lowest first. Below 0, a stage sees each outgoing call once. Default: 0. */
  readonly rank?: number;
  send?(call: Call, next: Send): CallResult;
  serve?(call: ServedCall, next: Serve): unknown;

  /** Returns the codecs and settings that it adds to the reader and the writer of values. */
  codecs?(peer: PeerFlags): Partial<WriteContext & ReadContext>;

  /** Makes its extension, when a session first needs that. The members below say what goes to the extension. */
  open?(session: SessionContext): Extension;
  /** The types of message for `receive`. */
  readonly messages?: readonly number[];
  /** The kinds of entry in a reference table for `accept`. */
  readonly entries?: readonly number[];
  /** The flags of a CALL for `callArrived`. */
  readonly callFlags?: number;
  /** Whether that value, which is not sent as a copy, is for `plan`. */
  sends?(value: object): unknown;
  /** Whether that target of a call is for `resolve`. */
  resolves?(address: number | string): boolean;
}

export interface Extension {
  receive?(message: Token[], budget: Budget): void;
  /** Called once for each incoming message that has such entries. */
  accept?(message: Inbound): EntryReader;
  /** Called before the call is admitted. */
  callArrived?(call: ServedCall): void;
  /** Called once for each outgoing message that has such values. */
  plan?(writer: ValueWriter, scope: Scope, answered?: Answered): EntryPlan;
  /** Such a value will be sent later, or never. */
  protect?(value: object, kind: LiveKind): unknown;
  drop?(value: object, kind: LiveKind): unknown;
  /** Returns nothing if the target is gone. There is no method when only the target's scope is wanted. */
  resolve?(address: number | string, method?: MethodKey): Target | undefined;

  /** How many things it has open, for the statistics. */
  readonly size?: number;
  /** Whether closing must wait for it. When that ends, it calls `session.checkIdle`. */
  readonly busy?: boolean;
  /** The peer has taken some of what was buffered. */
  capacityFreed?(): void;
  scopeClosed?(scope: Scope): void;
  sessionEnded?(failure: RMIError): void;
  /** Hands what outlives a session to the same feature's extension in the next one. */
  handOver?(next: this): void;
}

/** The method that an error is reported under. */
export type Thrower = Pick<ServedCall, "name" | "service">;

/** The call whose result a message is, or continues. Only its reply has the controller. It must not be kept. */
export type Answered = Thrower & { readonly controller?: AbortController };

/** `add` and `check` may throw, and change nothing but the message. `commit` cannot fail. */
export interface EntryPlan {
  /** Appends the entry for the value, which is at that index of the table. */
  add(value: object, index: number): void;
  check?(): void;
  commit?(): void;
}

/** Takes one entry's operands from `next`, all of them even if it then throws a failure, and returns its value. */
export type EntryReader = (kind: number, next: () => Token) => unknown;

/** Thrown by an `EntryPlan` for a value that cannot be sent yet. `defer` then takes over a call with that argument. */
export class NotYet extends RMITransferError {
  declare defer: (call: Call) => Promise<unknown>;
}

/** What outlasts a session, as its calls see it. */
export interface CallOwner extends ProxyOwner {
  readonly options: SessionSettings;
  readonly features: readonly Feature[];
  readonly chains: ProxyOwner["chains"] & { readonly serve: Serve };
}

export interface SessionContext extends ScopeHost, ReadContext, CollectorHost {
  readonly failure: RMIError | undefined;
  readonly resolver: WriteContext["resolver"];
  readonly fetchCodec?: WriteContext["fetchCodec"];
  readonly owner: CallOwner;
  readonly policy: SessionPolicy;
  readonly account: Account;
  readonly exports: ExportTable;
  readonly imports: ImportTable;
  readonly incoming: {
    /** The calls that have arrived and have not been answered. */
    readonly active: number;
    /** Returns an id for a call that this side makes on the peer's behalf. */
    nextSlot(): number;
    /** Starts a call at the top of the serve chain. */
    serve(call: ServedCall, target: Target): void;
  };
  readonly defaultScope: Scope;
  /** This side's root. It is out of reach until `servesRoot`, which a server sets when it has set the connection up. */
  readonly root: object | undefined;
  readonly rootDescription: Description | undefined;
  readonly rootRevoked: boolean;
  readonly servesRoot: boolean;
  /** Returns the proxy of the peer's root. */
  rootIn(scope: Scope): object | undefined;
  /** Moves the proxy of the peer's root from a scope of the session before. */
  adoptRoot(earlier: Scope, scope: Scope): void;

  /** Returns the extension of the first feature that passes the test. */
  extension(test: (feature: Feature) => unknown): Extension | undefined;
  /** Tells every extension. */
  scopeClosed(scope: Scope): void;
  /** Something has ended that closing may be waiting for. */
  checkIdle(): void;

  /** Starts a message with values. */
  writer(header: Token[]): ValueWriter;
  /** Sends that message with its references. If this throws, the message has left no trace. */
  post(writer: ValueWriter, scope: Scope, answered?: Answered): void;
  /** Counts the references of an incoming message. Without a scope, they are released at once. */
  accept(tokens: Token[], budget: Budget, scope?: Scope): Inbound;
  /** Returns what the peer may see of an error. `thrownBy` is the program's code that has run and thrown it, if any. */
  publicError(error: unknown, thrownBy?: Thrower): unknown;
}
