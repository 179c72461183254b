import uPlot from "uplot";
import { HISTORY_SECONDS, type Vitals } from "../shared/monitor.js";
import { setText } from "./dom.js";
import type { Feed } from "./feed.js";

interface ChartOptions {
  pick: (vitals: Vitals) => number;
  format: (value: number) => string;
  /** The axis reaches at least this high, so that noise looks like noise. */
  least: number;
  stepped?: boolean;
}

/** The line is broken where there was no sample for so many seconds. */
const GAP = 2;

const compact = new Intl.NumberFormat("en", { notation: "compact" });

/** Fills a figure's `.plot` with the last minute, and its `.value` with the latest sample or the one pointed at. */
export function drawChart(figure: HTMLElement, feed: Feed, { pick, format, least, stepped }: ChartOptions): void {
  const box = figure.querySelector<HTMLElement>(".plot")!;
  const readout = figure.querySelector<HTMLElement>(".value")!;
  const style = getComputedStyle(figure);
  const colour = (name: string) => (): string => style.getPropertyValue(name);
  const axis = { stroke: colour("--muted"), font: `11px ${style.fontFamily}`, ticks: { show: false } };

  const showValue = ({ data: [, values], cursor }: uPlot): void => {
    const value = values[cursor.idx ?? values.length - 1];
    if (typeof value === "number") setText(readout, format(value));
  };

  const plot = new uPlot(
    {
      width: box.clientWidth,
      height: box.clientHeight,
      padding: [8, 12, 0, 0],
      legend: { show: false },
      cursor: { y: false, drag: { x: false } },
      hooks: { setCursor: [showValue], setData: [showValue] },
      scales: {
        x: { time: false, range: [-HISTORY_SECONDS, 0] },
        y: { range: (_plot, _min, max) => [0, Math.max(least, 1.1 * max)] },
      },
      axes: [
        { ...axis, size: 20, gap: 4, grid: { show: false }, splits: [-60, -30, 0], values: ["−60 s", "−30 s", "now"] },
        {
          ...axis,
          size: 36,
          space: 22,
          grid: { stroke: colour("--line"), width: 1 },
          values: (_plot, splits) => splits.map((value) => compact.format(value)),
        },
      ],
      series: [
        {},
        {
          stroke: colour("--series"),
          fill: () => `${colour("--series")()}24`,
          width: 1.5,
          points: { show: false },
          ...(stepped && { paths: uPlot.paths.stepped!({ align: 1 }) }),
        },
      ],
    },
    [[], []],
    box,
  );

  feed.history.subscribe((samples) => {
    const now = samples.at(-1)!.time;
    const points = samples.flatMap((sample, index) => {
      const point = { x: sample.time - now, y: pick(sample) };
      return sample.time - samples[index - 1]?.time > GAP ? [{ x: point.x - GAP, y: null }, point] : [point];
    });
    plot.setData([points.map(({ x }) => x), points.map(({ y }) => y)]);
  });
  new ResizeObserver(() => plot.setSize({ width: box.clientWidth, height: box.clientHeight })).observe(box);
  matchMedia("(prefers-color-scheme: dark)").addEventListener("change", () => plot.redraw());
}
