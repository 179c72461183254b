// Handshakes that ask a server for something other than a session.
import { onAbort } from "../calls/abort.js";
import { credentialsOf } from "../connection/dialler.js";
import { RMIIOFailureError, RMIProtocolError, RMITimeoutError } from "../errors.js";
import { handshakeLimits } from "../limits.js";
import { sendHello } from "../link/handshake.js";
import { after } from "../link/timers.js";
import { Wire } from "../link/wire.js";
import { toTransport, type ConnectOptions, type ConnectTarget } from "./connect.js";

export interface RequestOptions extends Pick<ConnectOptions, "auth" | "signal" | "headers" | "tls"> {
  /** Milliseconds to wait for the answer. Default: 5,000. */
  timeout?: number;
}

async function request(target: ConnectTarget, intent: "ping" | "shutdown", options: RequestOptions): Promise<void> {
  const { signal, timeout = 5000 } = options;
  const credentials = await credentialsOf(options);
  signal?.throwIfAborted();
  const source = toTransport(target, options);
  const transport = typeof source === "function" ? await source() : source;
  const cleanUps: (() => void)[] = [];
  try {
    await new Promise<void>((resolve, reject) => {
      const wire = new Wire(transport, handshakeLimits, {
        frame: () => reject(new RMIProtocolError(`The peer does not take a ${intent}`)),
        ended: ({ error }, deliberate) => (deliberate && !error ? resolve() : reject(error ?? new RMIIOFailureError())),
      });
      const timer = after(timeout, () =>
        reject(new RMITimeoutError(`No answer within ${timeout} ms`, { outcome: "unknown" })),
      );
      cleanUps.push(() => (clearTimeout(timer), wire.abort()));
      if (signal) cleanUps.push(onAbort(signal, reject));
      transport.open(wire);
      sendHello(wire, { intent, credentials });
    });
  } finally {
    for (const cleanUp of cleanUps) cleanUp();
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
