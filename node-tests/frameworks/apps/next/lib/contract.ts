import { RMIDefaultOnFailure, RMIStub, declared, defineValueClass } from "farcall";

export class SoldOut extends Error {}
defineValueClass(SoldOut, "SoldOut");

@RMIStub("Shop")
export class Shop {
  @RMIDefaultOnFailure()
  async motto(): Promise<string> {
    return "the default motto";
  }
  buy(): Promise<void> {
    return declared();
  }
  never(): Promise<void> {
    return declared();
  }
  metadata(): Promise<Record<string, unknown>> {
    return declared();
  }
  prices(): Promise<AsyncIterable<number>> {
    return declared();
  }
}
