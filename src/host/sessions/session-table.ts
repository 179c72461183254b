import type { RMIError } from "../../base/errors.js";
import { KiB, limitError } from "../../base/limits.js";
import { outstanding, type Outstanding } from "../../connection/login.js";
import type { Greeting } from "../../link/handshake.js";
import type { Ending } from "../../link/wire.js";
import type { OpenCounter } from "../admission/address-limits.js";
import type { Ledger } from "../capacity/ledger.js";
import type { Client } from "./client.js";

/** Past each of these, the oldest is dropped. */
const MAX_PARKED = 50_000;
const MAX_DISMISSED = 10_000;
/** The memory of an idle session, without its socket. */
const SESSION_BYTES = 4 * KiB;

/** @internal The sessions of a server. */
export class SessionTable {
  readonly #ledger: Ledger;
  readonly #byAddress: OpenCounter;
  readonly #limit: number;
  readonly #clients = new Map<unknown, Client>();
  /** The sessions that have lost their socket and wait for a resume, oldest first. */
  readonly #parked = new Set<Client>();
  /** The sessions that the program has closed or refused, with its reason. Their clients may not have been told. */
  readonly #dismissed = new Map<unknown, string | undefined>();
  #closing: Outstanding | undefined;

  constructor(ledger: Ledger, byAddress: OpenCounter, limit: number) {
    this.#ledger = ledger;
    this.#byAddress = byAddress;
    this.#limit = limit;
  }

  get clients(): Client[] {
    return [...this.#clients.values()];
  }

  /** The error for one more session, if the server is full. */
  get refusal(): RMIError | undefined {
    const { size } = this.#clients;
    return size >= this.#limit ? limitError("maxConnections", size + 1, this.#limit) : this.#ledger.full;
  }

  /** A wrong secret is treated as an unknown session: the client gets a new one, and learns nothing. */
  resumedBy(greeting: Greeting): Client | undefined {
    const client = this.#clients.get(greeting.session);
    return client?.isResumedBy(greeting) ? client : undefined;
  }

  /** The answer to a client whose session is gone, if it may not start a new one. */
  endingFor({ session, resumeOnly }: Greeting): Ending | undefined {
    return resumeOnly || this.#dismissed.has(session)
      ? { retry: false, reason: this.#dismissed.get(session) }
      : undefined;
  }

  add(client: Client, address: string | undefined): void {
    this.#clients.set(client.id, client);
    this.#byAddress.add((client.address = address), 1);
    this.#ledger.add(SESSION_BYTES);
  }

  park(client: Client): void {
    if (this.#parked.add(client).size <= MAX_PARKED) return;
    const [oldest] = this.#parked;
    oldest.endpoint.session.link.end({ retry: true });
  }

  /** The session now counts against its new address. If that is full it stays with the old one, so no limit is evaded. */
  resumed(client: Client, address: string | undefined): void {
    this.#parked.delete(client);
    if (address === undefined || this.#byAddress.countOf(address) >= this.#byAddress.limit) return;
    this.#byAddress.add(client.address, -1);
    this.#byAddress.add((client.address = address), 1);
  }

  /** Makes sure that the client does not come back with a new session. */
  dismiss(id: string, reason: string | undefined): void {
    if (this.#dismissed.set(id, reason ?? this.#dismissed.get(id)).size <= MAX_DISMISSED) return;
    const [oldest] = this.#dismissed.keys();
    this.#dismissed.delete(oldest);
  }

  remove(client: Client): void {
    this.#parked.delete(client);
    this.#clients.delete(client.id);
    this.#byAddress.add(client.address, -1);
    this.#ledger.add(-SESSION_BYTES);
    if (this.#clients.size === 0) this.#closing?.resolve();
  }

  /** Drains every session, and resolves when all have ended. */
  close(): Promise<void> {
    if (this.#closing) return this.#closing.promise;
    this.#closing = outstanding();
    for (const { endpoint } of this.#clients.values()) endpoint.session.close(true);
    if (this.#clients.size === 0) this.#closing.resolve();
    return this.#closing.promise;
  }
}
