import { useRemote } from "farcall/react";
import { useState } from "react";
import { connection, edition } from "./connection.js";

export function App() {
  const [news, setNews] = useState("no news");
  const shout = useRemote(connection, () => connection.root.shout(), []);
  useRemote(connection, () => connection.root.watch(setNews), []);
  return [edition, shout.value, news].join();
}
