import { RMIKeep, RMIStub, RMIValidate, RemoteObject, declared } from "farcall";
import * as v from "valibot";

export interface Count {
  value: number;
  /** The name of the client that changed it last. */
  by?: string;
}

@RMIStub("dashboard.Counter")
export class Counter extends RemoteObject {
  @RMIValidate(v.picklist([1, -1]))
  add(step: 1 | -1): Promise<void> {
    return declared(step);
  }

  /** Calls the listener at once, and after each change. */
  @RMIKeep()
  follow(listener: (count: Count) => void): Promise<void> {
    return declared(listener);
  }
}
