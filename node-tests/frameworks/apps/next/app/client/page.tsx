"use client";
import { connect, type RMIConnection } from "farcall";
import { useConnectionState, useRemote, useStream } from "farcall/react";
import { useEffect, useState } from "react";
import { Shop } from "../../lib/contract";

const page = globalThis as { shop?: Promise<RMIConnection<Shop>> };

export default function Page() {
  const [connection, setConnection] = useState<RMIConnection<Shop>>();
  useEffect(() => void (page.shop ??= connect(location.hash.slice(1), { stub: Shop })).then(setConnection), []);
  const state = useConnectionState(connection);
  const motto = useRemote(connection, () => connection!.root.motto(), []);
  const price = useStream(connection, () => connection!.root.prices(), []);
  return <output>{[state, motto.loading ? "loading" : motto.value, price.value].join()}</output>;
}
