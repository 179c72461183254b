import { RMIRedirect, RMIStub, declared } from "farcall";

@RMIStub("Shop")
export class Shop {
  motto(): Promise<string> {
    return declared();
  }
  watch(listener: (news: string) => void): Promise<() => void> {
    return declared(listener);
  }
  @RMIRedirect(async (shop: Shop) => (await shop.motto()).toUpperCase())
  shout(): Promise<string> {
    return declared();
  }
}
