import { memo, useEffect, useState } from "react";
import { useLive } from "farcall/react";
import { add, api, connection, describe } from "./connection.js";

globalThis.renderedRows = [];

const Row = memo(function Row({ row }) {
  useEffect(() => void globalThis.renderedRows.push(row.title));
  return null;
});

export function ReactList() {
  const [name, setName] = useState("first");
  const list = useLive(connection, () => api.list(name), [name]);
  const kept = useLive(connection, () => api.list(name), [name], { keepPrevious: true });
  return (
    <>
      <p>{describe(list)}</p>
      <output>{describe(kept)}</output>
      {list.value?.map((row) => (
        <Row key={row.id} row={row} />
      ))}
      <button onClick={() => add(list.mutate, name, "react")}>Add</button>
      <button onClick={() => setName("second")}>Switch</button>
    </>
  );
}
