// Handshakes that ask a server for something other than a session.
import { onAbort, throwIfAborted } from "../base/abort.js";
import { RMIIOFailureError, RMIProtocolError, RMITimeoutError } from "../base/errors.js";
import { checkDuration, handshakeLimits } from "../base/limits.js";
import { after, type Timer } from "../base/timers.js";
import { warnOfUnknownOptions, type OptionNames } from "../base/unknown-options.js";
import { credentialsOf } from "../connection/dialler.js";
import { sendHello } from "../link/handshake.js";
import { Wire } from "../link/wire.js";
import { toTransport, type ConnectOptions, type ConnectTarget } from "./connect.js";

export interface RequestOptions extends Pick<ConnectOptions, "auth" | "signal" | "headers" | "tls" | "agent"> {
  /** Milliseconds to wait for the answer. Default: 5,000. */
  timeout?: number;
}

/** @internal Resolves if the server grants the request, and rejects with the reason if not. */
export async function request(
  target: ConnectTarget,
  intent: "ping" | "shutdown",
  options: RequestOptions,
): Promise<void> {
  const { signal } = options;
  warnOfUnknownOptions(options, {
    auth: 0,
    signal: 0,
    headers: 0,
    tls: 0,
    agent: 0,
    timeout: 0,
  } satisfies OptionNames<RequestOptions>);
  const timeout = checkDuration("timeout", options.timeout ?? 5000);
  const source = toTransport(target, options);
  throwIfAborted(signal);
  let wire: Wire | undefined;
  let timer: Timer | undefined;
  let stopListening: (() => void) | undefined;
  let over = false;

  // `auth` and a transport factory may take any time, so the time-out and the signal cover them too.
  const ask = async (resolve: () => void, reject: (error: unknown) => void): Promise<void> => {
    const credentials = await credentialsOf(options);
    if (over) return;
    const transport = typeof source === "function" ? await source() : source;
    if (over) return transport.close();
    wire = new Wire(transport, handshakeLimits, {
      frame: () => reject(new RMIProtocolError(`The peer is not a server, and does not take a ${intent}`)),
      ended({ error }, deliberate) {
        if (deliberate && !error) resolve();
        else reject(error ?? new RMIIOFailureError("The peer closed the connection"));
      },
    });
    transport.open(wire);
    sendHello(wire, { intent, credentials });
  };
  try {
    await new Promise<void>((resolve, reject) => {
      timer = after(timeout, () => {
        reject(new RMITimeoutError(`No answer within ${timeout} ms`, { outcome: wire ? "unknown" : "not-run" }));
      });
      stopListening = signal && onAbort(signal, reject);
      ask(resolve, reject).catch(reject);
    });
  } finally {
    over = true;
    clearTimeout(timer);
    stopListening?.();
    wire?.abort();
  }
}

/** Whether a farcall server answers there, and allows the ping. Never rejects. */
export function pingServer(target: ConnectTarget, options: RequestOptions = {}): Promise<boolean> {
  return request(target, "ping", options).then(
    () => true,
    () => false,
  );
}

/** Asks a server to close. Rejects with an RMIShutdownRequestDeniedError unless its `validateShutdownRequest` agrees. */
export function shutdownServer(target: ConnectTarget, options: RequestOptions = {}): Promise<void> {
  return request(target, "shutdown", options);
}
