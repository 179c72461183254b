import { RMIStub, RMIValidate, RemoteObject, declared, type RMIStatistics } from "farcall";
import * as v from "valibot";

export const BATCH = 1000;

@RMIStub("dashboard.Widget")
export class Widget extends RemoteObject {
  serial(): Promise<number> {
    return declared();
  }
}

@RMIStub("dashboard.Knot")
export class Knot extends RemoteObject {
  /** The knot keeps the listener. If that keeps the knot's proxy in turn, no collector can free either. */
  tie(listener: () => unknown): Promise<void> {
    return declared(listener);
  }
}

@RMIStub("dashboard.Workshop")
export class Workshop extends RemoteObject {
  /** The widgets stay on the server for as long as the caller holds their proxies. */
  @RMIValidate(v.pipe(v.number(), v.integer(), v.minValue(1), v.maxValue(BATCH)))
  create(count: number): Promise<Widget[]> {
    return declared(count);
  }

  knot(): Promise<Knot> {
    return declared();
  }

  /** What the server's end of the caller's connection has in `statistics.objects`. */
  held(): Promise<NonNullable<RMIStatistics["objects"]>> {
    return declared();
  }
}
