import * as farcall from "farcall";
import * as server from "farcall/server";
import * as testing from "farcall/testing";
import * as vitest from "vitest";
import describeFarcall from "../suite.cjs";

describeFarcall({ ...vitest, clock: vitest.vi }, { farcall, server, testing });
