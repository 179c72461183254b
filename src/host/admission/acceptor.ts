import { guarded, ignore } from "../../base/errors.js";
import { checkDuration, resolveLimits, type Limits } from "../../base/limits.js";
import { contextUse } from "../../calls/current-call.js";
import { serving } from "../../calls/served-call.js";
import type { RMIConnection } from "../../connection/connection.js";
import { endpointOf } from "../../connection/endpoint.js";
import { allFeatures, replacing } from "../../connection/features.js";
import { resolveOptions } from "../../connection/options.js";
import { mappingFeature } from "../../features/pipelining/map/serving.js";
import { serverStreamsFeature } from "../../features/streams/server-channels.js";
import type { Transport } from "../../link/transport.js";
import type { Wire } from "../../link/wire.js";
import { Ledger } from "../capacity/ledger.js";
import { Scheduler } from "../capacity/scheduler.js";
import { ServerErrors } from "../errors/error-policy.js";
import { ErrorLog } from "../errors/log.js";
import {
  applyProfile,
  checkSpelling,
  type AcceptOptions,
  type RuntimeAdapter,
  type ServerStatistics,
} from "../options.js";
import { Client, type ServerSettings } from "../sessions/client.js";
import { SessionTable } from "../sessions/session-table.js";
import { AddressLimits } from "./address-limits.js";
import { Admission } from "./admission.js";
import type { AdmissionHooks } from "./hooks.js";
import { refusalFor, serverIsClosing, temporary } from "./refusals.js";

/** Past this, the oldest handshake is refused, so that a flood cannot lock out the clients that come after it. */
const MAX_HANDSHAKES = 10_000;

/** @internal A server without its network. It takes transports of any kind, and holds what their sessions share. */
export class Acceptor<Request> {
  readonly options: AcceptOptions<Request>;
  /** The `connectionTimeout`. */
  readonly timeout: number;
  readonly settings: ServerSettings;
  readonly ledger: Ledger;
  readonly addresses: AddressLimits<Request>;
  readonly sessions: SessionTable;
  /** The handshakes that are under way, oldest first. */
  readonly admissions = new Set<Admission<Request>>();
  readonly scheduler = new Scheduler();
  readonly counts = { calls: 0, refusals: 0 };
  isClosing = false;
  readonly #log = new ErrorLog();

  /** `shutDown` runs when a client's request to shut the server down is granted. */
  constructor(
    options: AcceptOptions<Request>,
    readonly shutDown: () => void,
    readonly runtime: RuntimeAdapter<Request> = {},
  ) {
    this.options = applyProfile(options);
    checkSpelling(this.options);
    contextUse.hasServer = true;
    const limits = resolveLimits(this.options.limits);
    this.ledger = new Ledger(limits.maxTotalBytes ?? runtime.memory ?? Infinity, options.promptCollections);
    this.settings = this.settingsFor(this.options);
    this.timeout = checkDuration("connectionTimeout", options.connectionTimeout ?? 10_000, 1);
    this.addresses = new AddressLimits(this.options, limits, runtime);
    this.sessions = new SessionTable(this.ledger, this.addresses.sessions, limits.maxConnections);
  }

  get limits(): Limits {
    return this.settings.limits;
  }

  get connections(): RMIConnection[] {
    const admitted = this.sessions.clients.filter(({ endpoint }) => endpoint.session.servesRoot);
    return admitted.map(({ connection }) => connection);
  }

  get statistics(): ServerStatistics {
    const { clients } = this.sessions;
    const totals = { connections: clients.length, heldBytes: this.ledger.total, exports: 0, runningCalls: 0 };
    for (const { endpoint } of clients) {
      totals.exports += endpoint.session.exports.size;
      totals.runningCalls += endpoint.session.incoming.active;
    }
    return { ...totals, ...this.counts };
  }

  /** Whether the code that is running is the synchronous start of a call from one of its clients. */
  get isServing(): boolean {
    const driver = serving.call && endpointOf(serving.call.session)?.driver;
    return driver instanceof Client && driver.host.sessions === this.sessions;
  }

  /** `check` runs before any hook, and refuses by throwing. Returns the wire, whose limits rise on admission. */
  accept(transport: Transport, request: Request, check?: () => void, hooks?: AdmissionHooks): Wire {
    const admission = new Admission(this, transport, request, check, hooks);
    admission.open();
    if (this.admissions.size > MAX_HANDSHAKES) {
      const [oldest] = this.admissions;
      oldest.refuse(temporary(new Error(`more than ${MAX_HANDSHAKES} handshakes are under way`)));
    }
    return admission.wire;
  }

  /** Drains every connection, and resolves when all have closed. Their clients keep trying to reconnect. */
  close(): Promise<void> {
    this.isClosing = true;
    const ending = refusalFor(serverIsClosing(), this.settings.errorPolicy);
    for (const admission of this.admissions) admission.refuse(undefined, ending);
    return this.sessions.close();
  }

  /** Calls `onClose`. The server does this when it has released its network too. */
  notifyClosed(): void {
    guarded(
      () => this.options.onClose?.(),
      (error) => this.report(error),
    );
  }

  report(error: unknown, connection?: RMIConnection): void {
    guarded(() => this.options.onError?.(error, connection), ignore);
  }

  settingsFor(options: AcceptOptions<Request>): ServerSettings {
    const settings = resolveOptions(options, replacing(replacing(allFeatures, mappingFeature), serverStreamsFeature));
    // The ledger could never accept a larger message, so the client is told a limit that it can meet.
    const maxMessageBytes = Math.min(settings.limits.maxMessageBytes, Math.floor(this.ledger.limit / 2));
    const errorPolicy = new ServerErrors({ ...settings, maskErrors: options.maskErrors }, this.#log);
    return { ...settings, limits: { ...settings.limits, maxMessageBytes }, errorPolicy };
  }
}
