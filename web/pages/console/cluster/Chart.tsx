import "uplot/dist/uPlot.min.css";

import { useEffect, useRef } from "react";
import Plot from "uplot";

const HEIGHT_PX = 130;
const SHOWN_S_MIN = 60;
const TIME = new Intl.DateTimeFormat(undefined, { timeStyle: "medium", hourCycle: "h23" });

interface Props {
  label: string;
  timesS: number[];
  values: number[];
  /** The scale reaches at least this high. */
  top: number;
  unit?: string;
}

/** A line over time. */
export function Chart({ label, timesS, values, top, unit = "" }: Props) {
  const box = useRef<HTMLDivElement>(null);
  const plot = useRef<Plot>(null);

  useEffect(() => {
    const parent = box.current;
    if (parent === null) return undefined;
    // Asked at each drawing, so that the chart follows the colour scheme.
    const colour =
      (name: string, alpha = "") =>
      () => {
        const value = getComputedStyle(parent).getPropertyValue(name).trim();
        return value.length === 7 ? value + alpha : value;
      };
    const axis = { stroke: colour("--muted"), font: "11px Inter, sans-serif", ticks: { show: false } };
    const options: Plot.Options = {
      width: parent.clientWidth,
      height: HEIGHT_PX,
      legend: { show: false },
      cursor: { show: false },
      scales: {
        x: { range: (_plot, first, last) => [Math.min(first, last - SHOWN_S_MIN), last] },
        y: { range: (_plot, _least, most) => [0, Math.max(top, most)] },
      },
      axes: [
        {
          ...axis,
          size: 24,
          space: 90,
          grid: { show: false },
          values: (_plot, ticks) => ticks.map((timeS) => TIME.format(timeS * 1000)),
        },
        {
          ...axis,
          size: 44,
          space: 22,
          grid: { stroke: colour("--line"), width: 1 },
          values: (_plot, ticks) => ticks.map((tick) => `${tick}${unit}`),
        },
      ],
      series: [
        {},
        { stroke: colour("--accent"), fill: colour("--accent", "22"), width: 2, points: { show: false } },
      ],
    };
    const made = (plot.current = new Plot(options, [[], []], parent));
    const observer = new ResizeObserver(() => made.setSize({ width: parent.clientWidth, height: HEIGHT_PX }));
    observer.observe(parent);
    return () => {
      observer.disconnect();
      made.destroy();
    };
  }, [top, unit]);

  useEffect(() => plot.current?.setData([timesS, values]), [timesS, values]);

  return (
    <div className="card">
      <h2>{label}</h2>
      <div
        className="chart"
        ref={box}
        role="img"
        aria-label={`${label}: now ${Math.round(values.at(-1) ?? 0)}${unit}`}
      />
    </div>
  );
}
