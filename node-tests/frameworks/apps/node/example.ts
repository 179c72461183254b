// A server and its client in one process. It prints what the test expects of it.
import { RMIForbidden, RMISerialize, RMIStub, connect, declared } from "farcall";
import { RMIServer } from "farcall/server";

@RMISerialize("Price")
class Price {
  cents = 5;
}

@RMIStub("Shop")
class Shop {
  offer(signal: AbortSignal): Promise<{ price: Promise<Price>; days: AsyncIterable<Date>; aborted: boolean }> {
    return declared(signal);
  }
  @RMIForbidden()
  async rob(): Promise<string> {
    return "robbed";
  }
}

class Branch extends Shop {
  override async offer({ aborted }: AbortSignal) {
    async function* days() {
      yield new Date(0);
    }
    return { price: (async () => new Price())(), days: days(), aborted };
  }
}

async function main() {
  const server = await new RMIServer({ root: new Branch() }).start();
  const connection = await connect(server.url, { stub: Shop });
  const { price, days, aborted } = await connection.root.offer(new AbortController().signal);
  for await (const day of days) console.log(day.getUTCFullYear());
  console.log((await price) instanceof Price, aborted, await connection.root.rob().catch((error) => error.code));
  connection.close();
  server.close();
}

void main();
