import { RMIDefaultOnFailure, RMIIdempotent, RMIStub, RemoteObject, declared } from "farcall";

export interface Quote {
  cents: number;
  basis: string;
}

/** The root of the pricing service. */
@RMIStub("services.Pricing")
export class Pricing extends RemoteObject {
  /** It is safe to repeat, so a call moves on when its replica dies. When none can answer, this body runs in the caller. */
  @RMIIdempotent()
  @RMIDefaultOnFailure()
  async quote(_item: string): Promise<Quote> {
    return { cents: 1000, basis: "list price, as pricing was down when the order came" };
  }
}

/** The root of the shop. */
@RMIStub("services.Stock")
export class Stock extends RemoteObject {
  left(item: string): Promise<number> {
    return declared(item);
  }
}
