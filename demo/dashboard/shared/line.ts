import { RMIStub, RMIValidate, RemoteObject, declared } from "farcall";
import * as v from "valibot";

/** Milliseconds. Left alone, a page would be back too soon for anyone to see it. */
export const OUTAGE = 2000;
export const LEDGER_SIZE = 60;

/** Notes every call that reaches it, so that a lost, repeated or overtaken one would show. */
@RMIStub("dashboard.Ledger")
export class Ledger extends RemoteObject {
  @RMIValidate(v.number())
  record(entry: number): Promise<void> {
    return declared(entry);
  }

  entries(): Promise<number[]> {
    return declared();
  }
}

/** One client's link to the server. */
@RMIStub("dashboard.Line")
export class Line extends RemoteObject {
  /** Destroys the TCP socket without a goodbye, and keeps the client waiting for `OUTAGE`. */
  cut(): Promise<void> {
    return declared();
  }

  openLedger(): Promise<Ledger> {
    return declared();
  }
}
