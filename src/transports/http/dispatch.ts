// Decides which of a tick's calls share a request, and sends the requests.
import { RMIError, RMIIOFailureError, messageOf } from "../../base/errors.js";
import { nextTask } from "../../base/next-task.js";
import { after, type Timer } from "../../base/timers.js";
import { dependentGroups, halve, inOrder, type BatchedCall } from "./batch-calls.js";
import { BatchRequest, waitsForIo, type RequestOwner } from "./batch-request.js";
import { canCompareContexts, differences, fieldsOf, readLogin, type Caller, type Login } from "./callers.js";

/** Calls whose login is known wait this many milliseconds for the others, so that one slow `auth` delays no other user. */
const LOGIN_WAIT = 100;

const INDIVISIBLE = ". This part cannot be split, because its last calls depend on its first. Await some of them first";

function loginFailure(cause: unknown): RMIError {
  if (cause instanceof RMIError) return cause;
  return new RMIIOFailureError(`the \`auth\` or \`headers\` option failed (${messageOf(cause)})`, { cause });
}

/** Sends calls in one request. With `split`, calls that are refused as too large are sent again, half after half. */
async function send(owner: RequestOwner, calls: readonly BatchedCall[], login: Login | RMIError): Promise<void> {
  if (login instanceof RMIError) return owner.failCalls(calls, login, "not-run");
  // Node first reads all the responses that have arrived, and the requests that they cause then leave together. Under
  // load, that takes much less time than reading a response and sending a request in turn, which wakes the server each time.
  if (waitsForIo(owner.options)) await new Promise<void>(nextTask);
  const tooLarge = await new BatchRequest(owner, calls).post(login);
  if (!tooLarge) return;
  const parts = owner.options.split ? halve(calls) : undefined;
  if (!parts && owner.options.split && calls.length > 1) tooLarge.message += INDIVISIBLE;
  if (!parts) return owner.failCalls(calls, tooLarge, "not-run");
  for (const part of parts) await send(owner, part, login);
}

/** Resolves when every call has ended. */
export function dispatch(owner: RequestOwner, calls: BatchedCall[], callers: readonly Caller[]): Promise<unknown> {
  if (callers.length > 1) return new Dispatcher(owner, callers).run(calls);
  return callers[0].run(async () => send(owner, calls, await readLogin(owner.options).catch(loginFailure)));
}

/** For calls that were made in several async contexts. */
class Dispatcher {
  readonly #owner: RequestOwner;
  readonly #asked: Map<Caller, Promise<Login | RMIError>>;
  readonly #logins = new Map<BatchedCall, Login | RMIError>();
  /** The context in which the program's own `fetch` would send each call. */
  readonly #fetchers = new Map<BatchedCall, Caller>();
  readonly #requests: Promise<void>[] = [];
  /** The groups of dependent calls whose logins are all known. */
  readonly #ready: BatchedCall[][] = [];
  #timer: Timer | undefined;

  constructor(owner: RequestOwner, callers: readonly Caller[]) {
    this.#owner = owner;
    this.#asked = new Map(callers.map((caller) => [caller, this.#ask(caller)]));
  }

  async run(calls: BatchedCall[]): Promise<unknown> {
    await Promise.all(dependentGroups(calls).map((group) => this.#prepare(group)));
    this.#sendReady();
    return Promise.all(this.#requests);
  }

  #ask(caller: Caller): Promise<Login | RMIError> {
    return caller.run(() => readLogin(this.#owner.options).catch(loginFailure));
  }

  async #prepare(group: BatchedCall[]): Promise<void> {
    for (const call of group) this.#logins.set(call, await this.#asked.get(call.caller)!);
    if (!canCompareContexts()) await this.#ignoreNonces(group);
    for (const call of group) this.#fetchers.set(call, this.#fetcherOf(call, group[0]));
    this.#ready.push(group);
    this.#timer ??= after(LOGIN_WAIT, () => this.#sendReady());
  }

  /**
   * Where contexts cannot be compared, each call has been asked for its own login, and a request id or a signature
   * would make them all differ. A field that changes between two askings in one context is such a nonce. It tells
   * nothing about the user, so it does not separate dependent calls.
   */
  async #ignoreNonces(group: BatchedCall[]): Promise<void> {
    const first = this.#logins.get(group[0])!;
    if (first instanceof RMIError) return;
    let again: Login | RMIError | undefined;
    for (const call of group) {
      const login = this.#logins.get(call)!;
      const different = login instanceof RMIError ? [] : differences(first, login);
      if (different.length === 0 || call.caller.mark !== group[0].caller.mark) continue;
      again ??= await this.#ask(group[0].caller);
      const nonces = again instanceof RMIError ? [] : differences(first, again);
      if (different.every((name) => nonces.includes(name))) this.#logins.set(call, first);
    }
  }

  /** Where contexts cannot be compared, only calls that depend on each other are taken to have the same one. */
  #fetcherOf(call: BatchedCall, first: BatchedCall): Caller {
    const [own, ofFirst] = [this.#logins.get(call)!, this.#logins.get(first)!];
    const isAlike = !(own instanceof RMIError || ofFirst instanceof RMIError || differences(own, ofFirst).length > 0);
    return !canCompareContexts() && isAlike && call.caller.mark === first.caller.mark ? first.caller : call.caller;
  }

  #sendReady(): void {
    clearTimeout(this.#timer);
    this.#timer = undefined;
    const owner = this.#owner;
    const logins = this.#logins;
    const requests = new Map<unknown, BatchedCall[]>();
    const requestOf = new Map<BatchedCall, unknown>();
    for (const call of inOrder(this.#ready.splice(0))) {
      const key = this.#keyOf(call);
      const isApart = call.dependencies.some((dependency) => requestOf.get(dependency) !== key);
      if (isApart && !(key instanceof RMIError)) owner.separate(call);
      else {
        requestOf.set(call, key);
        if (!requests.get(key)?.push(call)) requests.set(key, [call]);
      }
    }
    for (const calls of requests.values()) {
      this.#requests.push(calls[0].caller.run(() => send(owner, calls, logins.get(calls[0])!)));
    }
  }

  /** Calls with equal keys may share a request. */
  #keyOf(call: BatchedCall): unknown {
    const login = this.#logins.get(call)!;
    if (login instanceof RMIError) return login;
    // The program's own `fetch` may add credentials from its context, and nothing shows whether it does.
    return this.#owner.options.fetch ? this.#fetchers.get(call) : JSON.stringify(fieldsOf(login));
  }
}
