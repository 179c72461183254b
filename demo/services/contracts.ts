import { RMIDefaultOnFailure, RMIStub, RemoteObject, declared } from "farcall";

export interface Quote {
  cents: number;
  basis: string;
}

/** The root of the pricing service. */
@RMIStub("services.Pricing")
export class Pricing extends RemoteObject {
  /** When the service cannot answer, this body runs in the caller. */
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
