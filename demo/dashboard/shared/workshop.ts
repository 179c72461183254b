import { RMIStub, RMIValidate, RemoteObject, declared } from "farcall";
import * as v from "valibot";

export const BATCH = 1000;

@RMIStub("dashboard.Widget")
export class Widget extends RemoteObject {
  serial(): Promise<number> {
    return declared();
  }
}

@RMIStub("dashboard.Workshop")
export class Workshop extends RemoteObject {
  /** The widgets stay on the server for as long as the caller holds their proxies. */
  @RMIValidate(v.pipe(v.number(), v.integer(), v.minValue(1), v.maxValue(BATCH)))
  create(count: number): Promise<Widget[]> {
    return declared(count);
  }
}
