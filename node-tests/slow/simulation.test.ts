// Shows that the simulation can fail: its random programs find faults that release 77ddf08 is known to have.
import { expect } from "chai";
import { simulate } from "../fixtures/simulation/run.js";
import { loadRelease } from "../support/release.js";

/** A program stops at its first violation. So once a fault is found, the steps that `show` it are left out. */
const FAULTS = [
  {
    fault: "calls of several users share one HTTP batch",
    violation: /of batches\.\w+ ran as/,
    shownBy: ["batches.allUsersAtOnce", "batches.one", "batches.map"],
  },
  {
    fault: 'a method that has run is reported as "not-run"',
    violation: /of gateways\.serviceDown ran, though its caller was told "not-run"/,
    shownBy: ["gateways.serviceDown"],
  },
  {
    fault: "all keep functions run at once, and a limit ends them",
    violation: /a keep function of \w+ ended: .*maxPendingCalls/,
    shownBy: ["keptObjects.keepMany"],
  },
  {
    fault: "large results end keep functions",
    violation: /a keep function of \w+ ended: .*maxBufferedBytes.*RMI_LIMIT, ran/,
    shownBy: ["keptObjects.keepLargeAndDeploy"],
  },
  {
    fault: "a held call overtakes a kept subscription",
    violation: /of topics\.\w+ was published, and \w+ never saw it/,
    shownBy: ["topics.say", "topics.sayDuringRestart"],
  },
  {
    fault: "a write through a kept proxy reaches another object",
    violation: /was meant for \w+#\d+, and reached/,
    shownBy: ["keptObjects.keepLatest"],
  },
  {
    fault: "uploads fill the send buffer, and calls fail",
    violation: /of streams\.manyUploads failed: .*maxBufferedBytes/,
    shownBy: ["streams.manyUploads", "streams.manyDownloads", "streams.upload", "streams.write", "files.put"],
  },
  {
    fault: "a database that is down for one login closes the client",
    violation: /the connection of \w+ closed: .*the database is down/,
    shownBy: ["logins.databaseDown"],
  },
  {
    fault: "one stale token closes the client",
    violation: /the connection of \w+ closed: .*stale-token/,
    shownBy: ["logins.staleToken"],
  },
  {
    fault: "a token that has just expired causes a login for each round trip",
    violation: /logged in \d+ times with an expired token/,
    shownBy: ["logins.clockSkew"],
  },
  {
    fault: "a pipelined call starts after its login has expired",
    violation: /of pipelines\.\w+ started after its login had expired/,
    shownBy: [],
  },
];
const MOST_PROGRAMS = 600;

describe("the simulation, on release 77ddf08", () => {
  const missing = new Set(FAULTS);

  before(async function () {
    this.timeout(600_000);
    const release = await loadRelease("77ddf08");
    const without: string[] = [];
    let nextSeed = 1;
    const search = async () => {
      while (missing.size > 0 && nextSeed <= MOST_PROGRAMS) {
        const { violations } = await simulate(release, nextSeed++, { patience: 2000, without });
        for (const known of missing) {
          if (!violations.some((text) => known.violation.test(text))) continue;
          missing.delete(known);
          without.push(...known.shownBy);
        }
      }
    };
    // A program mostly waits, so several run at once.
    await Promise.all(Array.from({ length: 6 }, search));
  });

  for (const known of FAULTS) it(`finds that ${known.fault}`, () => expect(missing).not.to.include(known));
});
