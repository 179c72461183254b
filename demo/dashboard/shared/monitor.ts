import { RMICacheResult, RMIStub, RemoteObject, declared, type ConnectionState } from "farcall";

export const SAMPLE_INTERVAL = 500;
export const HISTORY_SECONDS = 60;
export const MAX_NAME = 40;

export interface Vitals {
  /** Seconds since 1970. */
  time: number;
  /** Per cent of one core. */
  cpu: number;
  residentBytes: number;
  /** The longest since the sample before, in milliseconds. */
  loopDelay: number;
  callsPerSecond: number;
  /** Objects that all clients together hold. */
  exports: number;
}

export interface Client {
  /** Given by the server, and unique in its process. */
  id: number;
  /** Chosen by that client, so two may have the same. */
  name: string;
  state: ConnectionState;
  exports: number;
  streams: number;
  bytesSent: number;
}

export interface Report {
  vitals: Vitals;
  clients: Client[];
}

export interface About {
  runtime: string;
  pid: number;
  startedAt: Date;
}

/** The server's root. */
@RMIStub("dashboard.Monitor")
export class Monitor extends RemoteObject {
  /** Asked once a session, however often the page calls it. */
  @RMICacheResult()
  about(): Promise<About> {
    return declared();
  }

  /** Calls the listener with each new report, until its page is gone. Returns the samples so far. */
  watch(listener: (report: Report) => void): Promise<Vitals[]> {
    return declared(listener);
  }

  /** The `id` of the caller in the reports. */
  clientId(): Promise<number> {
    return declared();
  }

  /** Starts a new process, and resolves when this one has begun to make way for it. */
  restart(): Promise<void> {
    return declared();
  }

  echo(value: number): Promise<number> {
    return declared(value);
  }
}
