import { useConnectionState } from "farcall/react";
import { StrictMode, useState, type ReactNode } from "react";
import { createRoot } from "react-dom/client";
import type { Connection } from "./connection.js";
import { Login } from "./login.js";
import { Workspace } from "./workspace.js";

function App(): ReactNode {
  const [connection, setConnection] = useState<Connection>();
  const state = useConnectionState(connection);
  return connection && state !== "closed" ? <Workspace connection={connection} /> : <Login onDone={setConnection} />;
}

createRoot(document.getElementById("app")!).render(
  <StrictMode>
    <App />
  </StrictMode>,
);
