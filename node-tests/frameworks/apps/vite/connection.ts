import { connect, type RMIConnection } from "farcall";
import { Shop } from "./contract.js";

const page = globalThis as { shop?: Promise<RMIConnection<Shop>> };

export const connection = await (page.shop ??= connect(location.hash.slice(1), { stub: Shop }));
export const edition = "edition 0";
