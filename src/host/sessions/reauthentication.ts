import { RMITimeoutError, type RMIError } from "../../base/errors.js";
import { KiB } from "../../base/limits.js";
import { after, type Timer } from "../../base/timers.js";
import type { Endpoint } from "../../connection/endpoint.js";
import { outstanding } from "../../connection/login.js";
import { temporary } from "../admission/refusals.js";

/** The slowest link on which a login survives the data that is queued before it. */
const SLOWEST_BYTES_PER_MS = (8 * KiB) / 1000;

interface Timing {
  /** The `connectionTimeout`. */
  readonly timeout: number;
  /** The bytes of a message that has been announced or has partly arrived. */
  incompleteBytes(): number;
  overdue(): void;
  timedOut(error: Error): void;
}

/**
 * One login within a session, from when either end starts it until it has passed or failed.
 *
 * The request and its answer each wait behind the data that is already in the socket, so the deadline allows for that
 * data. A client could use this to put its login off. Therefore it is served nothing once `timeout` has passed.
 */
export class Reauthentication {
  /** Whether the client's credentials have arrived. */
  isAnswered = false;
  readonly #endpoint: Endpoint;
  readonly #timing: Timing;
  readonly #verdict = outstanding();
  readonly #receivedAtStart: number;
  /** The last frame that is ahead of the request, and the bytes up to it while the client has yet to acknowledge it. */
  readonly #lastFrameAhead: number;
  #bytesAhead: number;
  #waited = 0;
  #timer: Timer | undefined;

  constructor(endpoint: Endpoint, timing: Timing) {
    const { link } = endpoint.session;
    this.#endpoint = endpoint;
    this.#timing = timing;
    this.#receivedAtStart = endpoint.traffic.bytesReceived;
    this.#lastFrameAhead = link.sender.sequence;
    this.#bytesAhead = link.buffered;
    this.#wait(timing.timeout);
  }

  get promise(): Promise<void> {
    return this.#verdict.promise;
  }

  /** Takes an error if the client has not passed. */
  end(error?: RMIError): void {
    clearTimeout(this.#timer);
    if (error) this.#verdict.reject(error);
    else this.#verdict.resolve();
  }

  #wait(delay: number): void {
    this.#waited += delay;
    this.#timer = after(delay, () => this.#checkDeadline());
  }

  #checkDeadline(): void {
    const { session, traffic, options } = this.#endpoint;
    const { link } = session;
    const { timeout } = this.#timing;
    // Without a socket nothing is served, and only a resume can bring one, which includes a login.
    if (!link.connected) return;
    const received = traffic.bytesReceived - this.#receivedAtStart + this.#timing.incompleteBytes();
    const mostReceived = options.limits.maxBufferedBytes + options.limits.maxMessageBytes;
    const left = timeout + (this.#bytesAhead + Math.min(received, mostReceived)) / SLOWEST_BYTES_PER_MS - this.#waited;
    if (left <= 0) {
      const error = new RMITimeoutError(`the login took longer than connectionTimeout (${timeout} ms)`);
      return this.#timing.timedOut(temporary(error));
    }
    if (link.sender.acknowledged >= this.#lastFrameAhead) this.#bytesAhead = 0;
    this.#timing.overdue();
    this.#wait(Math.min(timeout, Math.ceil(left)));
  }
}
