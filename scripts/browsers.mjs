// Launches headless browsers for the tests and the benchmarks, installing them first if need be.
import { createRequire } from "node:module";
import { dirname, join } from "node:path";
import { chromium, firefox } from "playwright";
import { findOrInstall, runInstaller } from "./system-package.mjs";

function playwrightDownload(browserType) {
  const cli = join(dirname(createRequire(import.meta.url).resolve("playwright/package.json")), "cli.js");
  return {
    path: browserType.executablePath(),
    install: () => runInstaller(process.execPath, [cli, "install", browserType.name()]),
    command: `npx playwright install ${browserType.name()}`,
  };
}

/** Launches the Chromium at CHROMIUM_PATH or on PATH. `options` are Playwright's launch options. */
export async function launchChromium({ args = [], ...options } = {}) {
  const executablePath = findOrInstall({
    commands: ["chromium", "chromium-browser", "google-chrome", "google-chrome-stable"],
    setting: "CHROMIUM_PATH",
    aptPackage: "chromium",
    download: playwrightDownload(chromium),
  });
  const quiet = [
    "--disable-background-networking",
    "--disable-component-update",
    "--disable-domain-reliability",
    "--no-pings",
    // Some services ignore the switches above, so no name but loopback's resolves.
    "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE localhost, EXCLUDE *.localhost, EXCLUDE 127.*, EXCLUDE ::1",
  ];
  return chromium.launch({ executablePath, args: [...quiet, ...args], ...options });
}

/** Launches the Firefox at FIREFOX_PATH or on PATH. `options` are Playwright's launch options. */
export async function launchFirefox({ firefoxUserPrefs, ...options } = {}) {
  const download = playwrightDownload(firefox);
  const executablePath = findOrInstall({
    commands: ["firefox-esr", "firefox"],
    setting: "FIREFOX_PATH",
    aptPackage: "firefox-esr",
    download,
  });
  const quiet = {
    "app.normandy.enabled": false,
    "browser.safebrowsing.downloads.enabled": false,
    "browser.safebrowsing.malware.enabled": false,
    "browser.safebrowsing.phishing.enabled": false,
    "datareporting.policy.dataSubmissionEnabled": false,
    "extensions.update.enabled": false,
    "network.captive-portal-service.enabled": false,
    "network.connectivity-service.enabled": false,
    // Some services ignore the preferences above, so every name resolves to loopback.
    "network.dns.forceResolve": "127.0.0.1",
  };
  return firefox.launch({
    executablePath,
    // Playwright's own build speaks its own protocol; a stock Firefox is driven over WebDriver BiDi.
    channel: executablePath === download.path ? undefined : "moz-firefox",
    firefoxUserPrefs: { ...quiet, ...firefoxUserPrefs },
    ...options,
  });
}
