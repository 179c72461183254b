import { RemoteObject } from "farcall";
import { deployment } from "./deploys.js";

export class Board extends RemoteObject {
  constructor(readonly label: string) {
    super();
  }
  name() {
    return this.label;
  }
  card(id: string) {
    return new Board(`${this.label}/${id}`);
  }
  nameOf(other: Board) {
    return other.label;
  }
}

/** A deployment whose boards are named after their server's number, and a client of it. */
export async function boards(extra: (generation: number) => object = () => ({}), options = {}) {
  const world = await deployment((generation) => {
    const shared = new Board(`shared@${generation}`);
    const root = { board: (id: string) => new Board(`${id}@${generation}`), shared: () => shared };
    return { root: { ...root, ...extra(generation) } };
  });
  const client = await world.connect(options);
  const errors: any[] = [];
  client.on("error", (error) => errors.push(error));
  return { world, client, api: client.root, errors };
}
