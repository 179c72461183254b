// Takes the pictures of the dashboard and the inspector: `node --import tsx scripts/dashboard-picture.ts [folder]`.
// It works the dashboard for a minute, which fills the charts. The figures are real, so use an idle machine.
import { startProcess } from "../node-tests/support/processes.js";
import { launchChromium } from "./browsers.mjs";

const dashboard = startProcess(new URL("../demo/dashboard/main.ts", import.meta.url), [], { env: { PORT: "0" } });
const folder = process.argv[2] ?? "docs";
const browser = await launchChromium();
try {
  const url = /http\S+/.exec(await dashboard.line())![0];
  const page = await browser.newPage({ viewport: { width: 1280, height: 1064 }, deviceScaleFactor: 1.25 });
  const other = await browser.newPage();
  await page.goto(url);
  await other.goto(url);
  await other.click("#increase");

  const entry = (name: string) => `#entries >> text=${name}`;
  const times = (count: number, selector: string, seconds: number) => Array(count).fill([selector, seconds]);
  // A step is what to click, and the seconds to wait after it.
  const perform = async (steps: [string, number][]) => {
    for (const [selector, seconds] of steps) {
      await page.locator(selector).first().dispatchEvent("click");
      await page.waitForTimeout(seconds * 1000);
    }
  };
  await perform([
    ...times(6, "#increase", 0.5),
    ...times(3, "#create", 3),
    ["#load", 9],
    ["#load", 1],
    ["#release", 3],
    ["#cut", 7],
    ...times(4, "#create", 2.5),
    ["#release", 3],
    ["#load", 3],
    ...times(2, "#create", 3),
    [entry("large.bin"), 1],
    ["#download", 0],
    [entry("shared"), 0],
    [entry("counter.ts"), 4],
  ]);
  await page.screenshot({ path: `${folder}/dashboard.png` });

  await page.setViewportSize({ width: 1280, height: 1030 });
  await perform([
    ["#load", 0],
    ["#download", 0],
    ["#crumbs button", 0.5],
    [entry("large.bin"), 0.5],
    ["#inspect", 0],
    ["#download", 0.2],
    ["#create", 0.2],
    [entry("outside"), 0.1],
    ["#increase", 0.1],
    [entry("shared"), 0.3],
  ]);
  await page.getByRole("option").filter({ hasText: "Files.list" }).last().click();
  await page.getByRole("treeitem").filter({ hasText: "files.ts" }).click();
  await page.evaluate(() => scrollTo(0, 0));
  await page.screenshot({ path: `${folder}/inspector.png` });
} finally {
  await browser.close();
  dashboard.child.kill();
}
