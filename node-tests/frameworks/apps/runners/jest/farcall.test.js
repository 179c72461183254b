const modules = { farcall: require("farcall"), server: require("farcall/server"), testing: require("farcall/testing") };
require("../suite.cjs")({ describe, it, expect, beforeEach, afterEach, clock: jest }, modules);
