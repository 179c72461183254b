import { StrictMode, useEffect, useState, type ReactNode } from "react";
import { createRoot } from "react-dom/client";
import { logIn, type Session } from "./connection.js";
import { Login } from "./login.js";
import { explainLogin } from "./problems.js";
import { Workspace } from "./workspace.js";

interface Screen {
  session?: Session;
  /** Why the user must log in again. */
  problem?: string;
}

function App({ first }: { first: Screen }): ReactNode {
  const [{ session, problem }, setScreen] = useState(first);
  useEffect(
    () => session?.connection.on("close", (error) => setScreen({ problem: explainLogin(error, true) })),
    [session],
  );

  function logOut(): void {
    localStorage.clear();
    sessionStorage.clear();
    location.reload();
  }

  if (session) return <Workspace session={session} onLogOut={logOut} />;
  return <Login reason={problem} onDone={(session) => setScreen({ session })} />;
}

async function firstScreen(): Promise<Screen> {
  const token = localStorage.getItem("token");
  try {
    return token ? { session: await logIn(token) } : {};
  } catch (error) {
    return { problem: explainLogin(error, true) };
  }
}

createRoot(document.getElementById("app")!).render(
  <StrictMode>
    <App first={await firstScreen()} />
  </StrictMode>,
);
